package main

import (
	"context"
	"errors"
	"log/slog"
	"maps"
	"net/http"
	"net/http/httputil"
	"net/netip"
	"net/url"
	"slices"
	"strings"
	"sync"

	"github.com/cachetier/cachetier/collapse"
	"github.com/cachetier/cachetier/internal/hostname"
	"github.com/cachetier/cachetier/internal/urltext"
	"github.com/cachetier/cachetier/nexthop"
)

// admit turns away what this proxy does not serve, and relays CONNECT.
func (p *proxy) admit(work context.Context, next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		req := nexthop.RequestFrom(r)
		client, connect := req.Client.Unmap().WithZone(""), r.Method == http.MethodConnect
		switch {
		case p.allow != nil && !slices.ContainsFunc(p.allow, func(n netip.Prefix) bool { return n.Contains(client) }):
			http.Error(w, "this client is not allowed", http.StatusForbidden)
		case connect && p.origin != nil:
			http.Error(w, "a reverse proxy does not relay CONNECT", http.StatusMethodNotAllowed)
		case r.URL.Opaque != "" || r.URL.Path == "*":
			http.Error(w, "the target is not a path or an absolute URL", http.StatusBadRequest)
		case p.origin == nil && !connect && !p.namesItsOrigin(r):
			http.Error(w, "this is a forward proxy: ask for an absolute http or https URL", http.StatusBadRequest)
		case p.origin == nil && (!hostname.Valid(req.URL.Host) || connect && req.URL.Port == 0):
			http.Error(w, "the target's host or port is malformed", http.StatusBadRequest)
		case connect && (p.connectPorts != nil && !slices.Contains(p.connectPorts, req.URL.Port) || p.mayBeMember(req.URL)):
			http.Error(w, "CONNECT to that target is not allowed", http.StatusForbidden)
		case connect:
			p.relay(work, w, r)
		default:
			if p.origin != nil && hostname.Valid(req.URL.Host) {
				r = r.WithContext(nexthop.WithRequest(r.Context(), nexthop.Request{PristineURL: &req.URL}))
			}
			w.Header()["Content-Type"] = nil // if the origin names none, do not guess one
			next.ServeHTTP(duplex(w, r))
		}
	})
}

// namesItsOrigin reports whether a forward proxy can serve r. A member of the
// array may name the origin in Host alone.
func (p *proxy) namesItsOrigin(r *http.Request) bool {
	return r.URL.Scheme == "http" || r.URL.Scheme == "https" ||
		r.URL.Scheme == "" && p.stats.carp != nil && r.Header.Get(carpRouted) != ""
}

// remap points a request at the origin, if there is one. It never refuses.
func (p *proxy) remap(r *http.Request) bool {
	if p.origin == nil {
		return true
	}
	// ProxyRequest.SetURL would escape the path anew, and so change its hash.
	path := strings.TrimSuffix(p.origin.Path, "/") + urltext.RawPath(r.URL)
	r.URL = &url.URL{
		Scheme: p.origin.Scheme, Host: hostname.Authority(p.origin.Host, p.origin.Port),
		Path: urltext.Decode(path), RawPath: path, RawQuery: r.URL.RawQuery, ForceQuery: r.URL.ForceQuery,
	}
	r.Header = maps.Clone(r.Header)
	r.Header.Set("X-Forwarded-Host", r.Host)
	if !p.preserveHost {
		r.Host = r.URL.Host
	}
	return true
}

// forwarder sends a request, once remapped, upstream.
func (p *proxy) forwarder(upstream http.RoundTripper) http.Handler {
	return &httputil.ReverseProxy{
		Transport:     upstream,
		Rewrite:       p.rewrite,
		FlushInterval: -1,
		BufferPool:    new(bufferPool),
		ErrorHandler:  p.fail,
		ErrorLog:      slog.NewLogLogger(p.log.Handler(), slog.LevelWarn),
	}
}

func (p *proxy) rewrite(r *httputil.ProxyRequest) {
	r.Out.URL.RawQuery = r.In.URL.RawQuery // ReverseProxy has dropped what it cannot parse
	r.Out.Trailer = r.In.Trailer           // and has copied these before they have values
	r.Out.Header["X-Forwarded-For"] = r.In.Header["X-Forwarded-For"]
	r.SetXForwarded()
	if p.origin != nil {
		r.Out.Header["X-Forwarded-Host"] = r.In.Header["X-Forwarded-Host"] // from remap, here or on a member
	} else {
		r.Out.Header.Del("X-Forwarded-Host")
		r.Out.Header.Del("X-Forwarded-Proto")
	}
}

// fail answers a request that got no response. The cause names internal hosts,
// so it goes to the log alone.
func (p *proxy) fail(w http.ResponseWriter, r *http.Request, err error) {
	status := http.StatusBadGateway
	var failure *nexthop.Error
	switch isFailure := errors.As(err, &failure); {
	case errors.Is(err, nexthop.ErrLoop):
		status = http.StatusLoopDetected
	case errors.Is(err, collapse.ErrTimeout), isFailure && failure.Timeout():
		status = http.StatusGatewayTimeout
	case isFailure && len(failure.Attempts) > 0:
		// Pass on a parent's refusal of CONNECT, unless it is about our credentials.
		if last := int(failure.Attempts[len(failure.Attempts)-1].Outcome); last >= 400 && last != http.StatusProxyAuthRequired {
			status = last
		}
	}
	level := slog.LevelWarn
	if r.Context().Err() != nil {
		level = slog.LevelDebug // the client left
	}
	p.log.Log(r.Context(), level, "request failed", "method", r.Method, "host", r.URL.Host, "status", status, "error", err)
	http.Error(w, http.StatusText(status), status)
}

// A bufferPool saves ReverseProxy a 32 KiB allocation on each request.
type bufferPool struct{ pool sync.Pool }

type buffer = [32 << 10]byte

func (p *bufferPool) Get() []byte {
	if b, ok := p.pool.Get().(*buffer); ok {
		return b[:]
	}
	return new(buffer)[:]
}

func (p *bufferPool) Put(b []byte) { p.pool.Put((*buffer)(b)) }
