package icp

import (
	"context"
	"errors"
	"net"
	"net/netip"
	"slices"
	"sync"
)

// A socket is where a node sends from and is reached at.
type socket struct {
	conn *net.UDPConn
	addr netip.AddrPort
	ips  []netip.Addr // of this host, if addr is a wildcard

	mu           sync.Mutex   // held from setting the TTL to sending with it
	multicastTTL multicastTTL // as last set
}

// A multicastTTL is how far a multicast datagram goes. IPv4 and IPv6 have a setting each.
type multicastTTL struct {
	ipv4 bool
	ttl  uint8
}

func bind(ctx context.Context, addr string) (*socket, error) {
	network := "udp"
	if a, err := netip.ParseAddrPort(addr); err == nil && a.Addr().IsMulticast() {
		return nil, errors.New("a node cannot be bound to a multicast address; set Peer.Group")
	} else if a.Addr().Is4() {
		network = "udp4" // or "0.0.0.0" would mean IPv6 too
	}
	conn, err := new(net.ListenConfig).ListenPacket(ctx, network, addr)
	if err != nil {
		return nil, err
	}
	s := &socket{conn: conn.(*net.UDPConn), addr: unmapped(conn.LocalAddr().(*net.UDPAddr).AddrPort())}
	growBuffers(s.conn)
	if s.addr.Addr().IsUnspecified() {
		// Some sandboxes forbid this. Options.Self still names the host there.
		addrs, _ := net.InterfaceAddrs()
		s.ips = ipsOf(addrs)
	}
	return s, nil
}

// growBuffers makes room for bursts of replies, and on macOS for the longest
// query. The system may grant less, and its defaults work too.
func growBuffers(conn *net.UDPConn) {
	_ = conn.SetReadBuffer(4 << 20)
	_ = conn.SetWriteBuffer(256 << 10)
}

func unmapped(a netip.AddrPort) netip.AddrPort {
	return netip.AddrPortFrom(a.Addr().Unmap(), a.Port())
}

func ipsOf(addrs []net.Addr) []netip.Addr {
	var ips []netip.Addr
	for _, a := range addrs {
		if prefix, err := netip.ParsePrefix(a.String()); err == nil {
			ips = append(ips, prefix.Addr())
		}
	}
	return ips
}

// reaches reports whether the socket is of ip's family. The IPv6 wildcard is of both.
func (s *socket) reaches(ip netip.Addr) bool {
	return s.addr.Addr() == netip.IPv6Unspecified() || s.addr.Addr().Is4() == ip.Is4()
}

// isOwn reports whether a datagram sent to a would come to this socket.
func (s *socket) isOwn(a netip.AddrPort) bool {
	if ip := a.Addr(); s.addr.Addr().IsUnspecified() && a.Port() == s.addr.Port() {
		return s.reaches(ip) && (ip.IsLoopback() || slices.Contains(s.ips, ip.WithZone("")))
	}
	return a == s.addr
}

func (s *socket) send(datagram []byte, to target) error {
	if to.addr.Addr().IsMulticast() {
		s.mu.Lock()
		defer s.mu.Unlock()
		if want := (multicastTTL{to.addr.Addr().Is4(), to.ttl}); want != s.multicastTTL {
			if err := setTTL(s.conn, want); err != nil {
				return err
			}
			s.multicastTTL = want
		}
	}
	_, err := s.conn.WriteToUDPAddrPort(datagram, to.addr)
	return err
}
