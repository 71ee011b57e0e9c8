package carp

import (
	"cmp"
	"context"
	"io"
	"net/http"
	"net/netip"
	"slices"

	"github.com/cachetier/cachetier/internal/hostname"
	"github.com/cachetier/cachetier/internal/upstream"
	"github.com/cachetier/cachetier/nexthop"
)

// A forward is one request being sent along its route. It is the request's
// Strategy: the members that outrank this host, and then a direct hop that
// stands for "here", where Offer stops. So nexthop alone decides whether going on is safe.
type forward struct {
	*route
	node *Node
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

func forwardOf(ctx context.Context) *forward { return ctx.Value(forwardKey{}).(*forward) }

// member returns the index of the member that hop leads to.
func (f *forward) member(hop nexthop.Hop) int {
	return f.ahead[slices.IndexFunc(f.ahead, func(i int) bool { return f.roster.members[i].hop.Addr == hop.Addr })]
}

func attemptDone(ctx context.Context, a nexthop.Attempt) {
	if a.Err != nil && a.Outcome != nexthop.Canceled {
		f := forwardOf(ctx)
		f.node.counts.failedAttempts.Add(1)
		f.node.blame(f.roster, f.member(a.Hop), a)
	}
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
	// Were a certificate checked against the request's Host, members would need one for every site.
	ctx := upstream.WithHopName(context.WithValue(r.Context(), forwardKey{}, f))
	out := r.WithContext(nexthop.WithStrategy(ctx, f))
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

	resp, back, err := n.forwarder.Offer(out)
	switch {
	case err != nil:
		n.counts.errors.Add(1)
		return answer{}, err
	case back != nil:
		return answer{Placement: n.keep(rt), body: back.Body}, nil
	}
	hop, _ := nexthop.HopOf(resp)
	member := f.member(hop)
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
