package proxy

import (
	"cmp"
	"net"
	"net/http"
	"net/url"
	"strings"

	"github.com/cachetier/cachetier/internal/urltext"
	"github.com/cachetier/cachetier/nexthop"
)

// A verbatimTransport keeps an *http.Transport from changing what it carries.
type verbatimTransport struct {
	*http.Transport
	tunnels nexthop.Transport
}

func newVerbatimTransport(t *http.Transport) *verbatimTransport {
	if !t.DisableCompression {
		t = t.Clone()
		t.DisableCompression = true
	}
	return &verbatimTransport{Transport: t, tunnels: nexthop.Transport{Base: t}}
}

// RoundTrip sends a path that net/http would escape anew as the URL's Opaque,
// which it writes as it is.
func (t *verbatimTransport) RoundTrip(r *http.Request) (*http.Response, error) {
	path := urltext.RawPath(r.URL)
	if path == r.URL.EscapedPath() {
		return t.Transport.RoundTrip(r)
	}
	out := *r
	out.URL = new(*r.URL)
	out.URL.Opaque = path
	if strings.HasPrefix(path, "//") || r.URL.Scheme == "http" && t.usesProxy(r) {
		out.URL.Opaque = "//" + cmp.Or(r.Host, r.URL.Host) + path // the absolute form
	}
	return t.Transport.RoundTrip(&out)
}

// Connect dials the target, unless that would go past the transport's proxy.
func (t *verbatimTransport) Connect(r *http.Request) (net.Conn, error) {
	secure := *r
	secure.URL = &url.URL{Scheme: "https", Host: r.URL.Host}
	if t.usesProxy(&secure) {
		return nil, errNoTunnels
	}
	return t.tunnels.Connect(r)
}

func (t *verbatimTransport) usesProxy(r *http.Request) bool {
	if t.Proxy == nil {
		return false
	}
	proxy, err := t.Proxy(r)
	return proxy != nil || err != nil
}
