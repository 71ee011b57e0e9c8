package nexthop

import (
	"cmp"
	"context"
	"errors"
	"io"
	"maps"
	"net"
	"net/http"
	"slices"
	"sync"
	"sync/atomic"
	"time"
)

// senders holds the RoundTrippers that a Transport derives from its Base.
//
// net/http pools connections by the URL's host, which is also the name that it
// verifies. For TLS through a parent those must be the origin's while the dial
// goes to the parent, so each such parent gets a clone of its own.
type senders struct {
	once    sync.Once
	direct  Strategy
	foreign http.RoundTripper // Base, if it cannot be cloned
	shared  *http.Transport   // for plain HTTP and direct hops
	dial    dialFunc

	mu      sync.Mutex
	parents map[parentKey]*parentSender
}

type dialFunc = func(ctx context.Context, network, addr string) (net.Conn, error)

type parentKey struct {
	addr string
	way  way
}

// A way is how an https request gets through a parent.
type way uint8

const (
	tlsToProxy way = iota
	tlsToOrigin
	tunneled
)

type parentSender struct {
	*http.Transport
	lastUsed time.Time
}

// parentIdleLimit is when the clone of a parent that has left the config is freed.
const parentIdleLimit = 10 * time.Minute

func (s *senders) init(t *Transport) {
	s.once.Do(func() {
		s.direct, _ = NewPool(Config{GoDirect: true}, Options{}) // cannot fail
		base, ok := t.Base.(*http.Transport)
		if base == nil {
			base = &http.Transport{
				ForceAttemptHTTP2:     true,
				MaxIdleConns:          1024,
				MaxIdleConnsPerHost:   256,
				IdleConnTimeout:       90 * time.Second,
				ExpectContinueTimeout: time.Second,
			}
		}
		s.dial = dialerOf(base, t.connectTimeout())
		if !ok && t.Base != nil {
			s.foreign = t.Base
			return
		}
		s.shared = cloneAlone(base)
		s.shared.Proxy, s.shared.DialContext = nil, s.dial
		// net/http lets a dial outlive its request, so bound that too.
		if s.shared.TLSHandshakeTimeout == 0 {
			s.shared.TLSHandshakeTimeout = t.connectTimeout()
		}
		// A timeout ends only a stream, so pings must find a dead HTTP/2 connection.
		s.shared.HTTP2 = cmp.Or(s.shared.HTTP2, new(http.HTTP2Config))
		s.shared.HTTP2.SendPingTimeout = cmp.Or(s.shared.HTTP2.SendPingTimeout, t.headerTimeout())
		s.shared.HTTP2.PingTimeout = cmp.Or(s.shared.HTTP2.PingTimeout, t.connectTimeout())
	})
}

// cloneAlone clones a transport so that the two share no HTTP/2 connections,
// and the clone keeps HTTP/2 when its dialer is replaced.
func cloneAlone(base *http.Transport) *http.Transport {
	c := base.Clone()
	if c.TLSClientConfig != nil && slices.Contains(c.TLSClientConfig.NextProtos, "h2") {
		c.TLSNextProto, c.ForceAttemptHTTP2 = nil, true
	}
	return c
}

// dialerOf returns base's dialer, limited in time and watching for writes.
func dialerOf(base *http.Transport, timeout time.Duration) dialFunc {
	dial := base.DialContext
	if old := base.Dial; dial == nil && old != nil { //nolint:staticcheck // the caller's dialer applies, even the deprecated one
		dial = func(_ context.Context, network, addr string) (net.Conn, error) { return old(network, addr) }
	}
	if dial == nil {
		dial = new(net.Dialer).DialContext
	}
	return func(ctx context.Context, network, addr string) (net.Conn, error) {
		if a, ok := ctx.Value(attemptKey{}).(*attempt); ok {
			a.reach(dialing)
		}
		ctx, cancel := context.WithTimeout(ctx, timeout)
		defer cancel()
		conn, err := dial(ctx, network, addr)
		if err != nil {
			return nil, err
		}
		return &watchedConn{Conn: conn}, nil
	}
}

func (s *senders) plain() http.RoundTripper {
	if s.foreign != nil {
		return s.foreign
	}
	return s.shared
}

func (s *senders) toParent(addr string, w way) http.RoundTripper {
	now, key := time.Now(), parentKey{addr, w}
	s.mu.Lock()
	p := s.parents[key]
	var unused []*parentSender
	if p == nil {
		unused = s.removeUnused(now)
		p = &parentSender{Transport: s.newParentSender(key)}
		s.parents[key] = p
	}
	p.lastUsed = now
	s.mu.Unlock()
	for _, old := range unused {
		old.CloseIdleConnections()
	}
	return p.Transport
}

func (s *senders) removeUnused(now time.Time) (removed []*parentSender) {
	if s.parents == nil {
		s.parents = map[parentKey]*parentSender{}
	}
	for key, p := range s.parents {
		if now.Sub(p.lastUsed) > parentIdleLimit {
			delete(s.parents, key)
			removed = append(removed, p)
		}
	}
	return removed
}

func (s *senders) newParentSender(key parentKey) *http.Transport {
	c := cloneAlone(s.shared)
	c.DialTLSContext, c.DialTLS = nil, nil //nolint:staticcheck // either would bypass the parent
	c.DialContext = func(ctx context.Context, network, origin string) (net.Conn, error) {
		if key.way == tunneled {
			return dialTunnelFor(ctx, origin)
		}
		return s.dial(ctx, network, key.addr)
	}
	if key.way == tlsToProxy { // HTTP/2 has no absolute form
		c.Protocols = new(http.Protocols)
		c.Protocols.SetHTTP1(true)
		if c.TLSClientConfig != nil {
			c.TLSClientConfig.NextProtos = nil
		}
	}
	return c
}

func (s *senders) closeIdle() {
	if closer, ok := s.plain().(interface{ CloseIdleConnections() }); ok {
		closer.CloseIdleConnections()
	}
	s.mu.Lock()
	parents := slices.Collect(maps.Values(s.parents))
	s.mu.Unlock()
	for _, p := range parents {
		p.CloseIdleConnections()
	}
}

// A watchedConn counts its writes, which is the only sure way to know that a
// request never left.
type watchedConn struct {
	net.Conn
	writes atomic.Int64 // begun, less those known to have written nothing
}

func (c *watchedConn) Write(p []byte) (int, error) {
	c.writes.Add(1)
	n, err := c.Conn.Write(p)
	if n == 0 {
		c.writes.Add(-1)
	}
	return n, err
}

// CloseWrite lets a tunnel or an upgraded connection be half closed.
func (c *watchedConn) CloseWrite() error { return closeWrite(c.Conn) }

func closeWrite(c io.Closer) error {
	if half, ok := c.(interface{ CloseWrite() error }); ok {
		return half.CloseWrite()
	}
	return errors.ErrUnsupported
}
