package carp

import (
	"context"
	"io"
	"maps"
	"net"
	"net/http"
	"net/netip"
	"slices"
	"sync"
)

// A claim is what a trusted sender's header fields say. It is zero for any
// other sender.
type claim struct {
	routed   bool
	dump     bool
	scheme   string // of the client
	carpable string
	forward  string // only if it came to the forward port
}

// admit returns a shallow copy of r that has none of the plugin's fields, and
// what they said.
func (n *Node) admit(ro *roster, r *http.Request) (*http.Request, claim) {
	in := *r
	if r.Trailer != nil && r.Body != nil {
		in.Trailer = withoutCARPFields(r.Trailer)
		in.Body = &trailerFilter{r.Body, r.Trailer, in.Trailer}
	}
	if !hasCARPField(r.Header) {
		return &in, claim{}
	}
	in.Header = withoutCARPFields(r.Header)
	if !n.trusts(ro, r) {
		n.counts.untrusted.Add(1)
		return &in, claim{}
	}
	routed := firstItem(r.Header, routedField)
	c := claim{routed: routed == "1", dump: routed == "dump", carpable: firstItem(r.Header, carpableField)}
	if !c.routed {
		return &in, c
	}
	c.scheme = firstItem(r.Header, schemeField)
	if local, ok := r.Context().Value(http.LocalAddrContextKey).(*net.TCPAddr); ok && local.Port == int(ro.cfg.ForwardPort) {
		c.forward = firstItem(r.Header, forwardField)
	}
	return &in, c
}

// A trailerFilter copies a request's trailer, which is filled in as its body
// ends, without the plugin's fields.
type trailerFilter struct {
	io.ReadCloser
	from, to http.Header
}

func (f *trailerFilter) Read(p []byte) (int, error) {
	n, err := f.ReadCloser.Read(p)
	if err == io.EOF {
		maps.Copy(f.to, withoutCARPFields(f.from))
	}
	return n, err
}

func (n *Node) trusts(ro *roster, r *http.Request) bool {
	sender, err := netip.ParseAddrPort(r.RemoteAddr)
	if err != nil {
		return false
	}
	ip := plainAddr(sender.Addr())
	if slices.ContainsFunc(n.Trusted, func(p netip.Prefix) bool { return p.Contains(ip) }) || ro.hasAddr(ip) {
		return true
	}
	// A member's first forward may come before our first probe of it. This is
	// done once, so a client cannot cause lookups at will.
	ro.located.Do(func() { n.locateAll(context.WithoutCancel(r.Context()), ro) })
	return ro.hasAddr(ip)
}

func (n *Node) locateAll(ctx context.Context, ro *roster) {
	ctx, cancel := context.WithTimeout(ctx, ro.cfg.HealthTimeout)
	defer cancel()
	var lookups sync.WaitGroup
	slots := make(chan struct{}, 32)
	for i, state := range ro.states {
		if state.knownAddrs() == nil {
			slots <- struct{}{}
			lookups.Go(func() {
				n.locate(ctx, ro, i)
				<-slots
			})
		}
	}
	lookups.Wait()
}

// locate looks up a member's addresses. If that fails, the last ones stand.
func (n *Node) locate(ctx context.Context, ro *roster, member int) {
	if addrs, err := n.lookUp(ctx, ro.members[member].Host); err == nil {
		ro.states[member].addrs.Store(&addrs)
	}
}

func (n *Node) lookUp(ctx context.Context, host string) ([]netip.Addr, error) {
	if ip, err := netip.ParseAddr(host); err == nil {
		return []netip.Addr{plainAddr(ip)}, nil
	}
	addrs, err := n.Resolver.LookupNetIP(ctx, "ip", host)
	for i, ip := range addrs {
		addrs[i] = plainAddr(ip)
	}
	return addrs, err
}
