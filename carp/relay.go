package carp

import (
	"errors"
	"io"
	"log"
	"net"
	"net/http"
	"net/http/httputil"
	"slices"
	"strings"
)

// A relay is the transport of a ReverseProxy that passes one request to its owner.
type relay struct {
	node   *Node
	route  *route
	in     *http.Request
	answer answer
}

var errServeHere = errors.New("carp: the request is to be served here")

// RoundTrip implements [http.RoundTripper].
func (rl *relay) RoundTrip(out *http.Request) (resp *http.Response, err error) {
	if rl.answer, err = rl.node.send(rl.route, out); err != nil {
		return nil, err
	}
	if rl.answer.resp == nil {
		return nil, errServeHere
	}
	rl.node.settle(rl.in, &settled{Placement: rl.answer.Placement})
	return rl.answer.resp, nil
}

func (h *Handler) relay(w http.ResponseWriter, r *http.Request, rt *route) {
	rl := &relay{node: h.Node, route: rt, in: r}
	proxy := httputil.ReverseProxy{
		Rewrite: passThrough, Transport: rl, FlushInterval: -1,
		ErrorLog: log.New(io.Discard, "", 0), // it only tells of a body cut short, which the client sees
		ErrorHandler: func(w http.ResponseWriter, _ *http.Request, err error) {
			if !errors.Is(err, errServeHere) {
				h.fail(w, r, err)
				return
			}
			here := *r
			if rl.answer.body != nil {
				here.Body = rl.answer.body
			}
			h.serveHere(w, &here, rt.roster, &settled{Placement: rl.answer.Placement})
		},
	}
	proxy.ServeHTTP(w, r)
}

// passThrough undoes ReverseProxy's tidying, so that the owner sees what Next
// would have seen here, and adds the client to X-Forwarded-For.
func passThrough(pr *httputil.ProxyRequest) {
	const forwardedFor = "X-Forwarded-For"
	pr.Out.URL.RawQuery, pr.Out.Trailer = pr.In.URL.RawQuery, pr.In.Trailer
	for _, name := range []string{"Forwarded", forwardedFor, "X-Forwarded-Host", "X-Forwarded-Proto"} {
		if values, ok := pr.In.Header[name]; ok {
			pr.Out.Header[name] = values
		}
	}
	if client, _, err := net.SplitHostPort(pr.In.RemoteAddr); err == nil {
		pr.Out.Header.Set(forwardedFor, strings.Join(append(slices.Clip(pr.In.Header[forwardedFor]), client), ", "))
	}
}
