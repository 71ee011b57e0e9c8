package upstream

import (
	"errors"
	"net"
)

// IsLocal reports whether err says nothing about the host that was dialed. Either
// this host has run out of descriptors, ports or memory, or its resolver has
// failed without saying that the name does not exist.
func IsLocal(err error) bool {
	if dns, ok := errors.AsType[*net.DNSError](err); ok {
		return !dns.IsNotFound
	}
	return isAny(err, exhausted)
}

// IsRefused reports whether err says that nothing listens at an address.
func IsRefused(err error) bool { return errors.Is(err, errRefused) }

// isAlert reports whether err is a TLS alert from the peer.
func isAlert(err error) bool {
	op, ok := errors.AsType[*net.OpError](err)
	return ok && op.Op == "remote error"
}

func isReset(err error) bool { return isAny(err, reset) }
