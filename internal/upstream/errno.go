package upstream

import (
	"errors"
	"net"
	"slices"
	"strings"
)

// IsLocal reports whether err says that this host has run out of descriptors,
// ports or memory.
func IsLocal(err error) bool {
	if dns, ok := errors.AsType[*net.DNSError](err); ok {
		// A DNSError keeps only the text of its cause.
		return slices.ContainsFunc(exhausted, func(e error) bool { return strings.Contains(dns.Err, e.Error()) })
	}
	return isAny(err, exhausted)
}

// IsRefused reports whether err says that nothing listens at an address.
func IsRefused(err error) bool { return errors.Is(err, errRefused) }

func isReset(err error) bool { return isAny(err, reset) }
