//go:build unix || windows

package icp

import (
	"cmp"
	"errors"
	"net"
	"net/netip"
	"os"
	"slices"
	"syscall"
)

// A multicastInterface is the interface that multicast uses. IPv4 names it by
// address and IPv6 by index. The zero value leaves the choice to the routing table.
type multicastInterface struct {
	ipv4  [4]byte
	index int
}

// join joins a group, and returns the connection on which its queries arrive.
func (s *socket) join(group netip.Addr) (*net.UDPConn, error) {
	if !s.reaches(group) {
		return nil, errors.New("the node is bound to an address of the other IP version")
	}
	if s.addr.Addr().IsUnspecified() {
		return s.conn, addMembership(s.conn, group, multicastInterface{})
	}
	l, err := interfaceOf(s.addr.Addr())
	if err != nil {
		return nil, err
	}
	if err := setInterface(s.conn, group, l); err != nil {
		return nil, err
	}
	return s.joinOn(l, group)
}

func interfaceOf(ip netip.Addr) (multicastInterface, error) {
	if ip.Is4() {
		return multicastInterface{ipv4: ip.As4()}, nil
	}
	interfaces, err := net.Interfaces()
	if err != nil {
		return multicastInterface{}, err
	}
	for _, ifi := range interfaces {
		addrs, _ := ifi.Addrs() // it may have just gone, and another may still match
		if slices.Contains(ipsOf(addrs), ip.WithZone("")) && cmp.Or(ip.Zone(), ifi.Name) == ifi.Name {
			return multicastInterface{index: ifi.Index}, nil
		}
	}
	return multicastInterface{}, errors.New("no interface has the node's address")
}

func setInterface(conn *net.UDPConn, group netip.Addr, l multicastInterface) error {
	return setOption(conn, func(fd descriptor) error {
		if group.Is4() {
			return syscall.SetsockoptInet4Addr(fd, syscall.IPPROTO_IP, syscall.IP_MULTICAST_IF, l.ipv4)
		}
		return syscall.SetsockoptInt(fd, syscall.IPPROTO_IPV6, syscall.IPV6_MULTICAST_IF, l.index)
	})
}

func setTTL(conn *net.UDPConn, s multicastTTL) error {
	return setOption(conn, func(fd descriptor) error {
		if s.ipv4 {
			return syscall.SetsockoptInt(fd, syscall.IPPROTO_IP, syscall.IP_MULTICAST_TTL, int(s.ttl))
		}
		return syscall.SetsockoptInt(fd, syscall.IPPROTO_IPV6, syscall.IPV6_MULTICAST_HOPS, int(s.ttl))
	})
}

func addMembership(conn *net.UDPConn, group netip.Addr, l multicastInterface) error {
	return setOption(conn, func(fd descriptor) error {
		if group.Is4() {
			req := syscall.IPMreq{Multiaddr: group.As4(), Interface: l.ipv4}
			return syscall.SetsockoptIPMreq(fd, syscall.IPPROTO_IP, syscall.IP_ADD_MEMBERSHIP, &req)
		}
		req := syscall.IPv6Mreq{Multiaddr: group.As16(), Interface: uint32(l.index)}
		return syscall.SetsockoptIPv6Mreq(fd, syscall.IPPROTO_IPV6, syscall.IPV6_JOIN_GROUP, &req)
	})
}

func setOption(conn *net.UDPConn, set func(descriptor) error) error {
	raw, err := conn.SyscallConn()
	if err != nil {
		return err
	}
	var setErr error
	err = raw.Control(func(fd uintptr) { setErr = set(descriptor(fd)) })
	return cmp.Or(err, os.NewSyscallError("setsockopt", setErr))
}
