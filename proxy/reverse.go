package proxy

import (
	"context"
	"net/http"
	"net/url"
	"strings"

	"github.com/cachetier/cachetier/internal/hostname"
	"github.com/cachetier/cachetier/internal/urltext"
	"github.com/cachetier/cachetier/nexthop"
)

type reverseKey struct{}

// WithReverse returns a context for a request whose absolute URL was chosen by
// middleware, and not by the client. A Handler treats such a request as a
// reverse proxy would, so it serves any client unless Allow is set. It fetches
// the request's URL with the request's Host, and ignores its own Origin.
//
// clientHost is the Host that the client sent, for X-Forwarded-Host. If it is
// empty, that field is removed.
//
// Never mark a request whose client picked the host, or the proxy is open to all.
func WithReverse(ctx context.Context, clientHost string) context.Context {
	return context.WithValue(ctx, reverseKey{}, clientHost)
}

// reversed returns what was given to WithReverse, if it was called.
func reversed(r *http.Request) (clientHost string, ok bool) {
	clientHost, ok = r.Context().Value(reverseKey{}).(string)
	return clientHost, ok
}

func (h *Handler) choosesOrigin() bool { return h.Origin != nil || h.Rewrite != nil }

func (h *Handler) isReverse(r *http.Request) bool {
	if h.choosesOrigin() {
		return true
	}
	_, ok := reversed(r)
	return ok
}

// SetOrigin points r at origin's scheme and host, and sets r.Host to match. It
// puts origin's path before r's, and keeps r's path and query byte for byte, so
// ".." is not resolved and can climb out of origin's path. The rest of origin
// is ignored. It gives r a new URL, and leaves the old one unchanged.
func SetOrigin(r *http.Request, origin *url.URL) {
	path := strings.TrimSuffix(urltext.RawPath(origin), "/") + urltext.RawPath(r.URL)
	r.URL = &url.URL{
		Scheme: origin.Scheme, Host: origin.Host,
		Path: urltext.Decode(path), RawPath: path, RawQuery: r.URL.RawQuery, ForceQuery: r.URL.ForceQuery,
	}
	r.Host = origin.Host
}

// withPristineURL adds to ctx the URL that the client asked for, for the
// strategies that send it on.
func withPristineURL(ctx context.Context, r *http.Request) context.Context {
	req := nexthop.RequestFrom(r)
	if req.PristineURL != nil || !hostname.Valid(req.URL.Host) {
		return ctx
	}
	req.PristineURL = new(req.URL)
	return nexthop.WithRequest(ctx, req)
}
