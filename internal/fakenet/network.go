// Package fakenet is a network and a resolver in memory, for tests under
// testing/synctest, whose clock cannot pass while a real socket is waited on.
package fakenet

import (
	"context"
	"net"
	"net/netip"
	"os"
	"sync"
	"syscall"
	"time"
)

// RoundTrip is how long a dial takes. Data takes no time.
const RoundTrip = time.Millisecond

// Resolver stands for the resolver in [Network.SetFault].
const Resolver = "resolver"

// A Fault is how an address misbehaves.
type Fault uint8

// The faults.
const (
	None      Fault = iota
	Refusing        // its program has ended; the resolver answers with a failure
	Silent          // its machine has lost power
	Resetting       // it takes connections, and resets each when it is written to
	Frozen          // it takes connections, and then says nothing
)

// A Network is safe for concurrent use, and its zero value is empty.
type Network struct {
	mu        sync.Mutex
	listeners map[string]*listener
	faults    map[string]Fault
	names     map[string][]netip.Addr
	conns     map[*conn]bool // the dialers' ends, until they are closed
}

func set[K comparable, V any](m *map[K]V, key K, value V) {
	if *m == nil {
		*m = map[K]V{}
	}
	(*m)[key] = value
}

// SetName gives a name its addresses.
func (n *Network) SetName(name string, ips ...string) {
	var addrs []netip.Addr
	for _, ip := range ips {
		addrs = append(addrs, netip.MustParseAddr(ip))
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	set(&n.names, name, addrs)
}

// SetFault changes how an ip:port behaves. Any change ends its connections, as a
// restart does, though those of a Silent one do not find out until it returns.
func (n *Network) SetFault(addr string, f Fault) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.faults[addr] == f {
		return
	}
	set(&n.faults, addr, f)
	for c := range n.conns {
		if c.addr != addr {
			continue
		}
		c.out.end(syscall.ECONNRESET)
		if f != Silent && f != None {
			c.in.end(syscall.ECONNRESET)
		}
		c.in.mute()
	}
}

func (n *Network) fault(addr string) Fault {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.faults[addr]
}

// Open returns how many dialed connections have not been closed by their dialer.
func (n *Network) Open() int {
	n.mu.Lock()
	defer n.mu.Unlock()
	return len(n.conns)
}

// Lookup is like [net.Resolver.LookupNetIP].
func (n *Network) Lookup(ctx context.Context, _, host string) ([]netip.Addr, error) {
	switch n.fault(Resolver) {
	case Silent:
		<-ctx.Done()
		return nil, &net.DNSError{Err: "i/o timeout", Name: host, IsTimeout: true}
	case Refusing, Resetting:
		return nil, &net.DNSError{Err: "server misbehaving", Name: host, IsTemporary: true}
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	if addrs := n.names[host]; addrs != nil {
		return addrs, nil
	}
	return nil, &net.DNSError{Err: "no such host", Name: host, IsNotFound: true}
}

// Dial is like [net.Dialer.DialContext]. As Linux does, it asks a silent address
// again after 1, 3, 7 and so on seconds.
func (n *Network) Dial(ctx context.Context, _, addr string) (net.Conn, error) {
	fail := func(err error) (net.Conn, error) { return nil, &net.OpError{Op: "dial", Net: "tcp", Err: err} }
	for wait, backoff := RoundTrip, time.Second; ; wait, backoff = backoff, 2*backoff {
		select {
		case <-time.After(wait):
		case <-ctx.Done():
			return fail(ctx.Err())
		}
		if c, answered := n.connect(addr); c != nil {
			return c, nil
		} else if answered {
			return fail(os.NewSyscallError("connect", syscall.ECONNREFUSED))
		}
	}
}

func (n *Network) connect(addr string) (c *conn, answered bool) {
	n.mu.Lock()
	defer n.mu.Unlock()
	ln, f := n.listeners[addr], n.faults[addr]
	if f == Silent || f == Refusing || ln == nil {
		return nil, f != Silent
	}
	c = &conn{network: n, addr: addr, in: newPipe(), out: newPipe()}
	set(&n.conns, c, true)
	switch f {
	case Resetting:
		c.out.end(syscall.ECONNRESET)
	case None:
		ln.accepted <- &conn{network: n, addr: addr, in: c.out, out: c.in}
	}
	return c, true
}

// Listen takes the connections to an ip:port.
func (n *Network) Listen(addr string) net.Listener {
	ln := &listener{addr: addr, accepted: make(chan net.Conn, 4096), closed: make(chan struct{})}
	n.mu.Lock()
	defer n.mu.Unlock()
	set(&n.listeners, addr, ln)
	return ln
}

type listener struct {
	addr     string
	accepted chan net.Conn
	closed   chan struct{}
	once     sync.Once
}

func (l *listener) Accept() (net.Conn, error) {
	select {
	case c := <-l.accepted:
		return c, nil
	case <-l.closed:
		return nil, net.ErrClosed
	}
}

func (l *listener) Close() error {
	l.once.Do(func() { close(l.closed) })
	return nil
}

func (l *listener) Addr() net.Addr { return tcpAddr(l.addr) }

func tcpAddr(addr string) net.Addr { return net.TCPAddrFromAddrPort(netip.MustParseAddrPort(addr)) }
