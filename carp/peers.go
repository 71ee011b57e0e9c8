package carp

import (
	"cmp"
	"context"
	"crypto/rand"
	"net"
	"net/http"
	"net/netip"
	"time"

	"github.com/cachetier/cachetier/hoststatus"
	"github.com/cachetier/cachetier/nexthop"
)

// init reads the Node's fields, which its maker sets after NewNode.
func (n *Node) init() {
	n.once.Do(func() {
		if n.peers = n.Peers; n.peers == nil {
			n.peers = &http.Transport{
				DialContext:           n.dial,
				TLSClientConfig:       n.TLSConfig,
				DisableCompression:    true, // the client's Accept-Encoding passes as it is
				MaxIdleConnsPerHost:   256,
				IdleConnTimeout:       90 * time.Second,
				TLSHandshakeTimeout:   max(n.connectTimeout(), 0),
				ExpectContinueTimeout: time.Second,
			}
		}
		f := &n.forwarder
		f.Base, f.Trace = n.peers, &nexthop.Trace{Done: attemptDone, LateFailure: attemptDone}
		if n.Peers != nil {
			f.Base = opaque{n.Peers}
		}
		f.ConnectTimeout, f.ResponseHeaderTimeout = n.ConnectTimeout, n.ResponseHeaderTimeout
		// Via ends a loop between members that fail to trust each other. A random
		// name works without Self, and tells an origin nothing of the array.
		f.Self = hoststatus.Self{Names: []string{"carp-" + rand.Text()[:12]}}
	})
}

// opaque has nexthop call the user's Peers itself, and not just borrow its settings.
type opaque struct{ http.RoundTripper }

func (n *Node) connectTimeout() time.Duration { return cmp.Or(n.ConnectTimeout, 10*time.Second) }

func (n *Node) connectContext(ctx context.Context) (context.Context, context.CancelFunc) {
	if n.ConnectTimeout < 0 {
		return context.WithCancel(ctx)
	}
	return context.WithTimeout(ctx, n.connectTimeout())
}

// dial connects from the address by which the other members know this host, so
// that they trust it though it has several.
func (n *Node) dial(ctx context.Context, network, addr string) (net.Conn, error) {
	ctx, cancel := n.connectContext(ctx)
	defer cancel()
	d := net.Dialer{Resolver: n.Resolver}
	if source := n.roster().source; source.IsValid() {
		d.LocalAddr = net.TCPAddrFromAddrPort(netip.AddrPortFrom(source, 0))
		if conn, err := d.DialContext(ctx, network, addr); err == nil || ctx.Err() != nil {
			return conn, err
		}
		d.LocalAddr = nil // it may be of the wrong family, or belong to a NAT
	}
	return d.DialContext(ctx, network, addr)
}
