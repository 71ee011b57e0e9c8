package nexthop

import (
	"cmp"
	"encoding/binary"
	"net/netip"
	"strconv"
	"strings"

	"github.com/cachetier/cachetier/internal/hostname"
	"github.com/cachetier/cachetier/internal/siphash"
	"github.com/cachetier/cachetier/internal/urltext"
)

// Hash says what a hashing policy hashes, and how. The zero value is ATS's
// default: SipHash-2-4 of the path, on a ring of 1,024 points a parent.
type Hash struct {
	Key HashKey
	URL HashURL

	// PreferCacheKey hashes the whole of Request.CacheKey, or failing that of
	// Request.SelectionURL. Key applies to requests that have neither.
	PreferCacheKey bool

	SipHash13    bool   // use SipHash-1-3
	Seed0, Seed1 uint64 // SipHash's key
	Replicas     int    // ring points for a weight of 1; zero means 1,024
}

// A HashKey names the parts of a URL that are hashed.
type HashKey uint8

// The hash keys.
const (
	KeyPath HashKey = iota
	KeyPathQuery
	KeyPathFragment
	KeyHostname
	KeyURL
)

// A HashURL names the URL whose parts are hashed. If the request lacks that
// one, its URL is used.
type HashURL uint8

// The URLs of a [Request].
const (
	RequestURL HashURL = iota
	CacheURL
	SelectionURL
)

func (h *Hash) function() siphash.Key {
	return siphash.Key{K0: h.Seed0, K1: h.Seed1, Short: h.SipHash13}
}

// sum hashes the request's key.
func (pl *plan) sum(req *Request) uint64 {
	h := &pl.hash
	if req.CacheKey == "" && req.SelectionURL == nil && h.URL != CacheURL && !pl.ats9 &&
		(h.Key == KeyPath || h.Key == KeyPathQuery && req.URL.Query == "") {
		return h.function().Sum(urltext.RoutedPath(req.URL.Path))
	}
	return pl.sumParts(req)
}

func (pl *plan) sumParts(req *Request) uint64 {
	var (
		parts [maxKeyParts]string
		port  [5]byte
	)
	digits := string(pl.hash.appendPort(port[:0], req))
	return pl.hash.function().SumParts(pl.appendKey(parts[:0], req, digits)...)
}

// key returns the text that sum hashes.
func (pl *plan) key(req *Request) string {
	return strings.Join(pl.appendKey(nil, req, string(pl.hash.appendPort(nil, req))), "")
}

const maxKeyParts = 12

// source returns the URL to hash and which parts of it, or nil for the cache key.
func (h *Hash) source(req *Request) (*URL, HashKey) {
	switch {
	case h.PreferCacheKey && req.CacheKey != "":
		return nil, 0
	case h.PreferCacheKey && req.SelectionURL != nil:
		return req.SelectionURL, KeyURL
	case h.URL == CacheURL && req.CacheURL != nil:
		return req.CacheURL, h.Key
	case h.URL == SelectionURL && req.SelectionURL != nil:
		return req.SelectionURL, h.Key
	}
	return &req.URL, h.Key
}

// appendPort is apart from appendKey so that the digits can stay on the stack.
func (h *Hash) appendPort(b []byte, req *Request) []byte {
	if u, key := h.source(req); key == KeyURL && u.Port != 0 {
		return strconv.AppendUint(b, uint64(u.Port), 10)
	}
	return b
}

// appendKey appends the pieces of the key, which are hashed without joining them.
func (pl *plan) appendKey(parts []string, req *Request, port string) []string {
	u, key := pl.hash.source(req)
	if u == nil {
		return append(parts, req.CacheKey)
	}
	switch key {
	case KeyHostname:
		return append(parts, hostname.Lower(u.Host))
	case KeyURL:
		parts = append(parts, hostname.Lower(cmp.Or(u.Scheme, "http")), "://")
		if strings.Contains(u.Host, ":") {
			parts = append(parts, "[", hostname.Lower(u.Host), "]")
		} else {
			parts = append(parts, hostname.Lower(u.Host))
		}
		parts = appendIfAny(parts, ":", port)
	}
	path := urltext.RoutedPath(u.Path)
	if pl.ats9 {
		path = urltext.ATS9Path(path, key == KeyURL)
	}
	parts = append(parts, path)
	switch key {
	case KeyPathQuery:
		// ATS oddity: only in parent.config, which alone has these two settings.
		if pl.ats9 && pl.hash.PreferCacheKey && u.ForceQuery {
			return append(parts, "?", u.Query)
		}
		parts = appendIfAny(parts, "?", u.Query)
	case KeyPathFragment:
		parts = appendIfAny(parts, "?", u.Fragment) // ATS oddity: not "#"
	case KeyURL:
		parts = appendIfAny(appendIfAny(parts, "?", u.Query), "#", u.Fragment)
	}
	return parts
}

func appendIfAny(parts []string, mark, text string) []string {
	if text == "" {
		return parts
	}
	return append(parts, mark, text)
}

// clientNumber is what ClientIP divides by the group's size. For IPv6, ATS's
// choice depends on how it was built, so any stable, even hash will do.
func clientNumber(client netip.Addr) uint64 {
	b := client.As16()
	if !client.Unmap().Is6() {
		return uint64(binary.BigEndian.Uint32(b[12:]))
	}
	return mix(mix(binary.BigEndian.Uint64(b[:8])) ^ binary.BigEndian.Uint64(b[8:]))
}

// mix is the SplitMix64 finalizer.
func mix(x uint64) uint64 {
	x = (x ^ x>>30) * 0xbf58476d1ce4e5b9
	x = (x ^ x>>27) * 0x94d049bb133111eb
	return x ^ x>>31
}
