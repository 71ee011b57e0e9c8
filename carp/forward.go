package carp

import (
	"cmp"
	"context"
	"io"
	"net/http"
	"net/netip"
	"slices"

	"github.com/cachetier/cachetier/internal/hostname"
	"github.com/cachetier/cachetier/nexthop"
)

// A forward is one request being sent along its route. It is the request's
// Strategy: the members that outrank this host, and then a direct hop that
// stands for "here". So nexthop alone decides whether going on is safe.
type forward struct {
	*route
	node  *Node
	tried int // hops begun
}

type forwardKey struct{}

// Route implements [nexthop.Strategy].
func (f *forward) Route(req nexthop.Request) nexthop.Route {
	hops := make([]nexthop.Hop, 0, len(f.ahead)+1)
	for _, i := range f.ahead {
		hop := f.roster.members[i].hop
		hop.Proxy = f.proxy
		hops = append(hops, hop)
	}
	return nexthop.NewRoute(req, append(hops, nexthop.Hop{Direct: true})...)
}

// here reports whether the current hop is the last.
func (f *forward) here() bool { return f.tried > len(f.ahead) }

func forwardOf(ctx context.Context) *forward { return ctx.Value(forwardKey{}).(*forward) }

func attemptStarted(ctx context.Context, _ nexthop.Attempt) { forwardOf(ctx).tried++ }

func attemptDone(ctx context.Context, a nexthop.Attempt) {
	if f := forwardOf(ctx); !f.here() && a.Err != nil && a.Outcome != nexthop.Canceled {
		f.node.counts.failedAttempts.Add(1)
		f.node.blame(f.roster, f.ahead[f.tried-1], a.Outcome)
	}
}

// A dispatcher sends each attempt to a member, but hands the last one back.
type dispatcher struct{ peers http.RoundTripper }

// RoundTrip implements [http.RoundTripper].
func (d dispatcher) RoundTrip(r *http.Request) (*http.Response, error) {
	if !forwardOf(r.Context()).here() {
		return d.peers.RoundTrip(r)
	}
	// Not a response at all: it carries the request's body, unread, out to send.
	return &http.Response{StatusCode: http.StatusContinue, Body: r.Body}, nil
}

// An answer is how a route ended.
type answer struct {
	Placement
	resp *http.Response // nil if the request is to be served here
	body io.ReadCloser  // the request's, for serving it here; nil if it has none
}

// send forwards r. Unless the answer hands r's body back, send sees it closed.
func (n *Node) send(rt *route, r *http.Request) (answer, error) {
	n.init()
	f := &forward{route: rt, node: n}
	out := r.WithContext(nexthop.WithStrategy(context.WithValue(r.Context(), forwardKey{}, f), f))
	out.Header = withoutCARPFields(r.Header)
	out.Header.Set(routedField, "1")
	out.Header.Set(statusField, statusForwarded)
	if rt.roster.cfg.Mode == PreRemap {
		out.Header.Set(schemeField, rt.url.Scheme)
	} else if o, ok := n.originOf(r.Context(), &rt.url); ok {
		out.Header.Set(forwardField, o.encode())
	} else {
		// What serves it here may know another way, or else will say what is wrong.
		n.keep(rt)
		return answer{Placement: Placement{MayStore: rt.owner}, body: r.Body}, nil
	}

	resp, err := n.forwarder.RoundTrip(out)
	switch {
	case err != nil:
		n.counts.errors.Add(1)
		return answer{}, err
	case f.here() && resp.Body == http.NoBody:
		return answer{Placement: n.keep(rt), body: r.Body}, nil
	case f.here():
		return answer{Placement: n.keep(rt), body: resp.Body}, nil
	}
	member := rt.ahead[f.tried-1]
	n.counts.forwarded.Add(1)
	rt.roster.states[member].forwarded.Add(1)
	return answer{Placement: Placement{MayStore: rt.owner, ForwardedTo: rt.roster.members[member].hop.Addr}, resp: resp}, nil
}

// originOf resolves u's host. The field has room for one address, and like ATS
// this prefers IPv4.
func (n *Node) originOf(ctx context.Context, u *nexthop.URL) (origin, bool) {
	ctx, cancel := n.connectContext(ctx)
	defer cancel()
	addrs, _ := n.lookUp(ctx, u.Host)
	addrs = slices.DeleteFunc(addrs, func(ip netip.Addr) bool { return !connectable(ip) })
	if len(addrs) == 0 {
		return origin{}, false
	}
	ip := addrs[max(slices.IndexFunc(addrs, netip.Addr.Is4), 0)]
	return origin{netip.AddrPortFrom(ip, cmp.Or(u.Port, hostname.DefaultPort(u.Scheme))), u.Scheme}, true
}
