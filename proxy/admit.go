package proxy

import (
	"net/http"
	"net/netip"
	"net/url"
	"slices"

	"github.com/cachetier/cachetier/internal/hostname"
	"github.com/cachetier/cachetier/internal/relay"
	"github.com/cachetier/cachetier/internal/via"
	"github.com/cachetier/cachetier/nexthop"
)

// admit returns why r is not to be served, or nil.
func (h *Handler) admit(r *http.Request) error {
	reverse, connect := h.isReverse(r), r.Method == http.MethodConnect
	switch {
	case h.err != nil:
		return h.err
	case !h.allows(r, reverse):
		return &refusal{http.StatusForbidden, "this client is not allowed"}
	case connect && reverse:
		return &refusal{http.StatusMethodNotAllowed, "a reverse proxy does not relay CONNECT"}
	case r.URL.Opaque != "" || r.URL.Path == "*":
		return &refusal{http.StatusBadRequest, "the target is not a path or an absolute URL"}
	case h.viaInRequests && via.Count(r.Header["Via"], h.name) > 0:
		return nexthop.ErrLoop
	case reverse:
		return nil
	case connect:
		return h.admitTunnel(r)
	case !isHTTP(r.URL):
		return &refusal{http.StatusBadRequest, "this is a forward proxy: ask for an absolute http or https URL"}
	case !hostname.Valid(nexthop.RequestFrom(r).URL.Host):
		return errMalformedTarget
	}
	return nil
}

var (
	errMalformedTarget = &refusal{http.StatusBadRequest, "the target's host or port is malformed"}
	errNoTunnels       = &refusal{http.StatusNotImplemented, "this proxy does not relay CONNECT"}
)

// admitTunnel wants a host and a port, and nothing else (RFC 9110, section 9.3.6).
func (h *Handler) admitTunnel(r *http.Request) error {
	host, port, err := hostname.Split(r.URL.Host)
	switch {
	case err != nil || port == 0 || !hostname.Valid(host) || *r.URL != (url.URL{Host: r.URL.Host}):
		return errMalformedTarget
	case h.AllowTunnel != nil && !h.AllowTunnel(host, port):
		return &refusal{http.StatusForbidden, "CONNECT to that target is not allowed"}
	case h.connect == nil:
		return errNoTunnels
	}
	return nil
}

func (h *Handler) allows(r *http.Request, reverse bool) bool {
	if h.Allow == nil && reverse {
		return true
	}
	client := relay.ClientAddr(r)
	if h.Allow == nil {
		return client.IsLoopback()
	}
	return slices.ContainsFunc(h.Allow, func(network netip.Prefix) bool { return network.Contains(client) })
}

func isHTTP(u *url.URL) bool { return u.Scheme == "http" || u.Scheme == "https" }
