package icp

import (
	"context"
	"net/netip"
	"slices"
	"sync"
)

// respond answers a query. Holds runs on a goroutine of its own, so that a slow
// lookup does not hold up the replies to this node's queries.
func (n *Node) respond(ctx context.Context, q message, from netip.AddrPort, workers *sync.WaitGroup) {
	if !n.allows(from.Addr()) {
		// Even DENIED would let a forged source address aim traffic at a victim.
		n.stats.add(&n.stats.Strangers, 1)
		return
	}
	url, err := normalURL(q.url)
	if err != nil {
		n.reply(q, from, Err)
		return
	}
	if n.opts.Holds == nil {
		n.reply(q, from, Miss)
		return
	}
	select {
	case n.lookups <- struct{}{}:
		workers.Go(func() { n.reply(q, from, n.lookUp(ctx, url)) })
	default:
		// Silence would cost the peer its whole timeout.
		n.stats.add(&n.stats.Overloaded, 1)
		n.reply(q, from, MissNoFetch)
	}
}

func (n *Node) allows(ip netip.Addr) bool {
	return n.querier.currentRoster().ips[ip] ||
		slices.ContainsFunc(n.opts.Allow, func(p netip.Prefix) bool { return p.Contains(ip.WithZone("")) })
}

// lookUp calls Holds, and gives back the token that was taken for that.
func (n *Node) lookUp(ctx context.Context, url string) (op Opcode) {
	defer func() {
		<-n.lookups
		if recover() != nil { // as in an HTTP server, one request must not end the process
			n.stats.add(&n.stats.Panics, 1)
			op = Err
		}
	}()
	ctx, cancel := context.WithTimeout(ctx, n.opts.Timeout)
	defer cancel()
	if !n.opts.Holds(ctx, url) {
		return Miss
	}
	n.stats.add(&n.stats.Held, 1)
	return Hit
}

// reply always uses the node's own socket, since a peer takes replies only from
// the address that it lists.
func (n *Node) reply(q message, to netip.AddrPort, op Opcode) {
	q.op = op
	n.stats.add(&n.stats.Answered, 1)
	if n.socket.send(q.encode(), target{addr: to}) != nil {
		n.stats.add(&n.stats.SendErrors, 1)
	}
}
