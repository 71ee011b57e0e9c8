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

func isReset(err error) bool { return isAny(err, reset) }
