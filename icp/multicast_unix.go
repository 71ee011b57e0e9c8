//go:build unix

package icp

import (
	"net"
	"net/netip"
	"os"
	"syscall"
)

type descriptor = int

// joinOn opens a second socket, because one that is bound to a unicast address
// hears no multicast.
func (s *socket) joinOn(l multicastInterface, group netip.Addr) (*net.UDPConn, error) {
	conn, err := bindGroup(group, int(s.addr.Port()), l)
	if err != nil {
		return nil, err
	}
	if err := addMembership(conn, group, l); err != nil {
		conn.Close()
		return nil, err
	}
	growBuffers(conn)
	return conn, nil
}

// bindGroup binds the group's own address. Package net would bind the wildcard
// in its place, which clashes with the node's first socket.
func bindGroup(group netip.Addr, port int, l multicastInterface) (*net.UDPConn, error) {
	family, addr := syscall.AF_INET6, syscall.Sockaddr(&syscall.SockaddrInet6{Addr: group.As16(), Port: port, ZoneId: uint32(l.index)})
	if group.Is4() {
		family, addr = syscall.AF_INET, &syscall.SockaddrInet4{Addr: group.As4(), Port: port}
	}
	fd, err := newDescriptor(family)
	if err != nil {
		return nil, err
	}
	file := os.NewFile(uintptr(fd), "icp")
	defer file.Close() // the connection has a copy

	// Other caches on this host may be in the group too.
	if err := syscall.SetsockoptInt(fd, syscall.SOL_SOCKET, syscall.SO_REUSEADDR, 1); err != nil {
		return nil, os.NewSyscallError("setsockopt", err)
	}
	if err := syscall.Bind(fd, addr); err != nil {
		return nil, os.NewSyscallError("bind", err)
	}
	conn, err := net.FilePacketConn(file)
	if err != nil {
		return nil, err
	}
	return conn.(*net.UDPConn), nil
}

// newDescriptor opens a UDP socket that no child process inherits.
func newDescriptor(family int) (descriptor, error) {
	syscall.ForkLock.RLock()
	defer syscall.ForkLock.RUnlock()
	fd, err := syscall.Socket(family, syscall.SOCK_DGRAM, 0)
	if err != nil {
		return 0, os.NewSyscallError("socket", err)
	}
	syscall.CloseOnExec(fd)
	return fd, nil
}
