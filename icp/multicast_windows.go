package icp

import (
	"net"
	"net/netip"
	"syscall"
)

type descriptor = syscall.Handle

// joinOn needs no second socket: one that is bound to a unicast address hears
// the groups that it has joined.
func (s *socket) joinOn(l multicastInterface, group netip.Addr) (*net.UDPConn, error) {
	return s.conn, addMembership(s.conn, group, l)
}
