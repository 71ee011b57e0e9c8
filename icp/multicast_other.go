//go:build !unix && !windows

package icp

import (
	"errors"
	"net"
	"net/netip"
)

func (*socket) join(netip.Addr) (*net.UDPConn, error) { return nil, errors.ErrUnsupported }

func setTTL(*net.UDPConn, multicastTTL) error { return errors.ErrUnsupported }
