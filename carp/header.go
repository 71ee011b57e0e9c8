package carp

import (
	"encoding/binary"
	"encoding/hex"
	"errors"
	"maps"
	"net/http"
	"net/netip"
	"strings"
)

// The plugin's request fields, as net/http spells them.
const (
	fieldPrefix   = "Ats-Carp"
	routedField   = "Ats-Carp-Routed"
	statusField   = "Ats-Carp-Forward-Status"
	schemeField   = "Ats-Carp-Scheme"
	forwardField  = "Ats-Carp-Forward"
	carpableField = "Ats-Carpable"
)

func isCARPField(name string) bool {
	return len(name) >= len(fieldPrefix) && strings.EqualFold(name[:len(fieldPrefix)], fieldPrefix)
}

func hasCARPField(h http.Header) bool {
	for name := range h {
		if isCARPField(name) {
			return true
		}
	}
	return false
}

// withoutCARPFields returns a copy of h, which shares its values.
func withoutCARPFields(h http.Header) http.Header {
	out := make(http.Header, len(h)+3)
	maps.Copy(out, h)
	maps.DeleteFunc(out, func(name string, _ []string) bool { return isCARPField(name) })
	return out
}

// firstItem reads a field as the plugin does.
func firstItem(h http.Header, name string) string {
	item, _, _ := strings.Cut(h.Get(name), ",")
	return strings.TrimSpace(item)
}

// An origin is where a post-remap request is bound.
type origin struct {
	addr   netip.AddrPort
	scheme string
}

// ATS oddity: ATS-Carp-Forward is a sockaddr_storage of little-endian Linux, in
// hex, then "/" and the scheme. These describe that structure.
const (
	sockaddrSize = 128
	familyIPv4   = 2
	familyIPv6   = 10
	portOffset   = 2
	ipv4Offset   = 4
	ipv6Offset   = 8
)

func (o origin) encode() string {
	var b [sockaddrSize]byte
	binary.BigEndian.PutUint16(b[portOffset:], o.addr.Port())
	if ip := o.addr.Addr().Unmap(); ip.Is4() {
		b[0] = familyIPv4
		copy(b[ipv4Offset:], ip.AsSlice())
	} else {
		b[0] = familyIPv6
		copy(b[ipv6Offset:], ip.AsSlice())
	}
	return strings.ToUpper(hex.EncodeToString(b[:])) + "/" + o.scheme
}

var errBadForward = errors.New("carp: ATS-Carp-Forward is malformed")

// decodeOrigin ignores the padding, which the plugin fills with stray memory,
// and the IPv6 scope, which numbers an interface of another machine.
func decodeOrigin(value string) (origin, error) {
	digits, scheme, _ := strings.Cut(value, "/")
	if len(digits) > 2*sockaddrSize || scheme != "http" && scheme != "https" {
		return origin{}, errBadForward
	}
	b, err := hex.DecodeString(digits)
	if err != nil || len(b) < ipv4Offset+4 {
		return origin{}, errBadForward
	}
	var ip netip.Addr
	switch family := binary.LittleEndian.Uint16(b); {
	case family == familyIPv4:
		ip = netip.AddrFrom4([4]byte(b[ipv4Offset:]))
	case family == familyIPv6 && len(b) >= ipv6Offset+16:
		ip = netip.AddrFrom16([16]byte(b[ipv6Offset:])).Unmap()
	}
	port := binary.BigEndian.Uint16(b[portOffset:])
	if !connectable(ip) || port == 0 {
		return origin{}, errBadForward
	}
	return origin{netip.AddrPortFrom(ip, port), scheme}, nil
}

func connectable(ip netip.Addr) bool { return ip.IsValid() && !ip.IsUnspecified() && !ip.IsMulticast() }
