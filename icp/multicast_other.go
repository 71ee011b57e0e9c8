//go:build !unix && !windows

package icp

import (
	"errors"
	"net"
	"net/netip"
)

func (*socket) join(netip.Addr) (*net.UDPConn, error) { return nil, errors.ErrUnsupported }

func setScope(*net.UDPConn, scope) error { return errors.ErrUnsupported }
