// Package hostname compares, checks and splits host names.
package hostname

import (
	"errors"
	"net"
	"net/netip"
	"strconv"
	"strings"
)

// MaxLen is the length of the longest name that DNS can carry, with a final dot.
const MaxLen = 254

// Canonical returns the form in which names are compared: ASCII lower case,
// with no final dot. It does not allocate if name is in lower case.
func Canonical(name string) string {
	if !strings.HasSuffix(name, "..") { // or a second call would change it again
		name = strings.TrimSuffix(name, ".")
	}
	return Lower(name)
}

// Lower folds ASCII letters and leaves other bytes alone.
func Lower(s string) string {
	if !HasUpper(s) {
		return s
	}
	return string(AppendLower(make([]byte, 0, len(s)), s))
}

// AppendLower appends Lower(s) to b.
func AppendLower(b []byte, s string) []byte {
	for i := range len(s) {
		c := s[i]
		if c-'A' < 26 {
			c += 'a' - 'A'
		}
		b = append(b, c)
	}
	return b
}

// HasUpper reports whether s has an ASCII capital. It runs on every request,
// so it tests eight bytes at a time.
func HasUpper(s string) bool {
	const ones = 0x0101010101010101
	for ; len(s) >= 8; s = s[8:] {
		w := uint64(s[0]) | uint64(s[1])<<8 | uint64(s[2])<<16 | uint64(s[3])<<24 |
			uint64(s[4])<<32 | uint64(s[5])<<40 | uint64(s[6])<<48 | uint64(s[7])<<56
		// A byte's top bit is set by the first sum from 'A' up, and by the
		// second past 'Z'.
		low := w & (0x7f * ones)
		if (low+(0x80-'A')*ones)&^(low+(0x7f-'Z')*ones)&^w&(0x80*ones) != 0 {
			return true
		}
	}
	for i := range len(s) {
		if s[i]-'A' < 26 {
			return true
		}
	}
	return false
}

// Valid reports whether host is an IP address without brackets, or a name made
// of letters, digits, dots, hyphens and underscores. Such a host is safe in a
// request line, a header and a log.
func Valid(host string) bool {
	if strings.Contains(host, ":") {
		addr, err := netip.ParseAddr(host)
		return err == nil && (addr.Zone() == "" || validName(addr.Zone()))
	}
	return validName(host)
}

func validName(name string) bool {
	for i := range len(name) {
		c := name[i]
		if (c|0x20)-'a' >= 26 && c-'0' >= 10 && c != '.' && c != '-' && c != '_' {
			return false
		}
	}
	return name != "" && name != "." && len(name) <= MaxLen
}

// Join returns "host:port", with brackets round an IPv6 address.
func Join(host string, port uint16) string {
	return net.JoinHostPort(host, strconv.Itoa(int(port)))
}

// Authority is like Join, but leaves out a port of 0, as a URL does.
func Authority(host string, port uint16) string {
	switch {
	case port != 0:
		return Join(host, port)
	case strings.Contains(host, ":"):
		return "[" + host + "]"
	}
	return host
}

// Split parses "host", "host:port", "[v6]", "[v6]:port" or a bare IPv6
// address. The port is 0 if there is none. Its errors do not repeat s.
func Split(s string) (host string, port uint16, err error) {
	if strings.Contains(s, "@") {
		return "", 0, ErrUser
	}
	host, digits, hasPort := s, "", false
	if rest, ok := strings.CutPrefix(s, "["); ok {
		var after string
		if host, after, ok = strings.Cut(rest, "]"); !ok || !strings.Contains(host, ":") {
			return "", 0, errHost
		}
		if digits, hasPort = strings.CutPrefix(after, ":"); !hasPort && after != "" {
			return "", 0, errHost
		}
	} else if strings.Count(s, ":") == 1 {
		host, digits, hasPort = strings.Cut(s, ":")
	}
	if !Valid(host) {
		return "", 0, errHost
	}
	if hasPort {
		if port, err = ParsePort(digits); err != nil {
			return "", 0, err
		}
	}
	return host, port, nil
}

// ParsePort parses a decimal port number.
func ParsePort(s string) (uint16, error) {
	n, err := strconv.ParseUint(s, 10, 16)
	if err != nil || n == 0 {
		return 0, errPort
	}
	return uint16(n), nil
}

// DefaultPort returns 443 for the scheme https, and 80 for any other.
func DefaultPort(scheme string) uint16 {
	if strings.EqualFold(scheme, "https") {
		return 443
	}
	return 80
}

// ErrUser is the error for an address written as user:password@host.
var ErrUser = errors.New("an address is a host and port, with no user or password")

var (
	errHost = errors.New("not a host name or IP address")
	errPort = errors.New("the port must be a number from 1 to 65535")
)
