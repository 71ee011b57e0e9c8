package icp

import (
	"context"
	"fmt"
	"net/netip"
	"slices"

	"github.com/cachetier/cachetier/hoststatus"
)

// A roster is a list of peers with their addresses known. It never changes.
type roster struct {
	peers   []Peer
	index   map[netip.AddrPort]int // into peers, by ICP address
	ips     map[netip.Addr]bool
	targets []target
	remote  bool // some peer is not on loopback
}

// A target is where one copy of each query goes: to a peer, or to a group.
type target struct {
	addr  netip.AddrPort
	ttl   uint8 // for a group
	peers []int // who is to answer
}

// newRoster takes resolved peers. Of those with one ICP address, the first stays.
func newRoster(peers []Peer) *roster {
	r := &roster{index: map[netip.AddrPort]int{}, ips: map[netip.Addr]bool{}}
	for _, p := range peers {
		if _, repeated := r.index[p.icpAddr()]; repeated {
			continue
		}
		t := r.targetFor(p)
		t.ttl, t.peers = max(t.ttl, p.TTL, 1), append(t.peers, len(r.peers))
		r.index[p.icpAddr()], r.ips[p.IP] = len(r.peers), true
		r.remote = r.remote || !p.IP.IsLoopback()
		r.peers = append(r.peers, p)
	}
	return r
}

func (r *roster) targetFor(p Peer) *target {
	addr := p.icpAddr()
	if p.Group.IsValid() {
		addr = netip.AddrPortFrom(p.Group, p.ICPPort)
	}
	i := slices.IndexFunc(r.targets, func(t target) bool { return t.addr == addr })
	if i < 0 {
		i, r.targets = len(r.targets), append(r.targets, target{addr: addr})
	}
	return &r.targets[i]
}

// SetPeers replaces the node's peers, and resolves their names afresh. On an
// error the old ones stay. A peer whose address is unchanged stays dead or
// alive, and queries under way finish with the peers that they were sent to.
// Peers that were suspended for answering DENIED are asked again.
//
// The node joins the peers' multicast groups, so that it receives the queries
// that are sent to those groups on its own port. It stays in them until it closes.
func (n *Node) SetPeers(ctx context.Context, peers []Peer) error {
	if len(peers) > maxPeers {
		return fmt.Errorf("icp: more than the limit of %d peers", maxPeers)
	}
	var (
		others []Peer
		groups []netip.Addr
	)
	for i, p := range peers {
		p = p.normalized()
		if err := p.check(); err != nil {
			return fmt.Errorf("icp: peer %d: %w", i+1, err)
		}
		if p.Group.IsValid() {
			groups = append(groups, p.Group)
		}
		if n.isSelf(p) {
			continue
		}
		var err error
		if p.IP, err = n.resolve(ctx, p); err != nil {
			return fmt.Errorf("icp: peer %v: %w", p, err)
		}
		if !n.isSelf(p) { // its address may tell what its name did not
			others = append(others, p)
		}
	}
	if err := n.join(groups); err != nil {
		return err
	}
	n.querier.setRoster(newRoster(others))
	return nil
}

func (n *Node) isSelf(p Peer) bool {
	self := n.opts.Self
	named := self.Is(p.Host, p.HTTPPort) || p.IP.IsValid() && self.Is(p.IP.String(), p.HTTPPort)
	return named && self.Mode != hoststatus.UseSelf || n.socket.isOwn(p.icpAddr())
}

// resolve returns an address of p that the node's socket can reach. Of several
// it takes the lowest, so that IPv4 comes first and the choice is stable.
func (n *Node) resolve(ctx context.Context, p Peer) (netip.Addr, error) {
	addrs := []netip.Addr{p.IP}
	if !p.IP.IsValid() {
		var err error
		if addrs, err = n.opts.Resolver.LookupNetIP(ctx, "ip", p.Host); err != nil {
			return netip.Addr{}, err
		}
	}
	var usable []netip.Addr
	for _, addr := range addrs {
		if p.IP = addr.Unmap(); p.check() == nil && n.socket.reaches(p.IP) {
			usable = append(usable, p.IP)
		}
	}
	if len(usable) == 0 {
		return p.IP, fmt.Errorf("no address that can be reached from %v", n.socket.addr)
	}
	return slices.MinFunc(usable, netip.Addr.Compare), nil
}
