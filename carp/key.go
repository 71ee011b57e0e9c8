package carp

import (
	"strconv"
	"strings"

	"github.com/cachetier/cachetier/internal/hostname"
	"github.com/cachetier/cachetier/nexthop"
)

// A key is the text that is hashed for a URL. It is kept in parts, so that a
// URL of any length costs no allocation.
type key struct {
	site              []byte // scheme, host and port
	path, mark, query string
}

// A siteBuffer has room for the site of any valid URL.
type siteBuffer [len("https://[]:65535") + hostname.MaxLen]byte

func (k *key) String() string { return string(k.site) + k.path + k.mark + k.query }

func (k *key) foldInto(h uint32) uint32 {
	return fold(fold(fold(fold(h, k.site), k.path), k.mark), k.query)
}

func (r *ranker) key(buf *siteBuffer, u *nexthop.URL) key {
	k := key{path: u.Path, query: u.Query}
	if k.path == "" {
		k.path = "/"
	}
	if u.Query != "" || u.ForceQuery && r.hash == Squid {
		k.mark = "?"
	}
	if r.hash == Squid {
		k.site = appendPort(appendSquidHost(appendScheme(buf[:0], u), u.Host), u)
		return k
	}
	// ATS oddity: a ";" with no parameters after it is forgotten.
	if last := len(k.path) - 1; k.path[last] == ';' && strings.IndexByte(k.path, ';') == last {
		k.path = k.path[:last]
	}
	if r.mode == PostRemap {
		k.site = appendPort(appendATSHost(appendScheme(buf[:0], u), u.Host), u)
	} else {
		// ATS oddity: the client's scheme and port are left out.
		k.site = appendATSHost(append(buf[:0], "http://"...), u.Host)
	}
	return k
}

func appendScheme(b []byte, u *nexthop.URL) []byte {
	if u.Scheme == "" {
		return append(b, "http://"...)
	}
	return append(hostname.AppendLower(b, u.Scheme), "://"...)
}

// appendATSHost keeps the host's case and final dot.
//
// ATS oddity: a host ends at its first colon, even inside an IPv6 address.
func appendATSHost(b []byte, host string) []byte {
	if before, _, isIPv6 := strings.Cut(host, ":"); isIPv6 {
		return append(append(b, '['), before...)
	}
	return append(b, host...)
}

func appendSquidHost(b []byte, host string) []byte {
	if strings.Contains(host, ":") {
		return append(hostname.AppendLower(append(b, '['), host), ']')
	}
	return hostname.AppendLower(b, strings.TrimRight(host, "."))
}

func appendPort(b []byte, u *nexthop.URL) []byte {
	if u.Port == 0 || u.Port == hostname.DefaultPort(u.Scheme) {
		return b
	}
	return strconv.AppendUint(append(b, ':'), uint64(u.Port), 10)
}
