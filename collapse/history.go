package collapse

import (
	"cmp"
	"hash/crc32"
	"hash/maphash"
	"maps"
	"net/http"
	"net/url"
	"strings"
	"time"
)

// maxRefusals bounds a refusals table. Forgetting costs followers one wait.
const maxRefusals = 1 << 14

// refusals remembers the keys whose followers were lately turned away. Keys
// are stored as hashes, which holds no credentials and is safe: a collision
// can only keep requests apart.
type refusals struct {
	seed    maphash.Seed
	entries map[uint64]refusal
}

type refusal struct {
	vary  variance // if none, requests go alone
	until time.Time
}

func (r *refusals) add(k key, e refusal, now time.Time) {
	if r.entries == nil {
		r.seed, r.entries = maphash.MakeSeed(), map[uint64]refusal{}
	}
	if len(r.entries) >= maxRefusals {
		maps.DeleteFunc(r.entries, func(_ uint64, e refusal) bool { return !now.Before(e.until) })
		if len(r.entries) > maxRefusals/2 {
			clear(r.entries)
		}
	}
	r.entries[maphash.Comparable(r.seed, k)] = e
}

func (r *refusals) find(k key, now time.Time) (variance, bool) {
	if len(r.entries) == 0 {
		return variance{}, false
	}
	e, ok := r.entries[maphash.Comparable(r.seed, k)]
	return e.vary, ok && now.Before(e.until)
}

const writeBuckets = 1 << 12

// writes orders unsafe requests against the starts of flights, so that no
// client misses its own write (RFC 9111, section 4.4). It goes by URL and not
// by key, since a write concerns every user and variant. URLs share a fixed
// number of buckets; a collision costs one more fetch.
type writes struct {
	count uint64
	last  *[writeBuckets]uint64 // the count at each bucket's latest write
}

func (w *writes) add(host string, u *url.URL) {
	if w.last == nil {
		w.last = new([writeBuckets]uint64)
	}
	w.count++
	w.last[bucket(host, u)] = w.count
}

// since reports whether req's URL has been written since the count was n.
func (w *writes) since(n uint64, req *http.Request) bool {
	return w.count > n && w.last[bucket(hostOf(req), req.URL)] > n
}

func bucket(host string, u *url.URL) uint32 {
	name := strings.ToLower(host) + cmp.Or(u.Path, "/") + "?" + u.RawQuery
	return crc32.ChecksumIEEE([]byte(name)) % writeBuckets
}

func hostOf(req *http.Request) string { return cmp.Or(req.Host, req.URL.Host) }

// isWrite reports whether req may change the resource at its URL.
func isWrite(req *http.Request) bool {
	switch req.Method {
	case "", http.MethodGet, http.MethodHead, http.MethodOptions, http.MethodTrace, http.MethodConnect:
		return false
	}
	return req.URL != nil
}

// wrote closes to newcomers the flights for req's URL, and for those URLs on
// the same host that its response's fields h point to.
func (g *group) wrote(req *http.Request, h http.Header) {
	host, urls := hostOf(req), []*url.URL{req.URL}
	for _, name := range [...]string{"Location", "Content-Location"} {
		if ref := first(h, name); ref != "" {
			u, err := req.URL.Parse(ref)
			if err == nil && (u.Host == req.URL.Host || strings.EqualFold(u.Host, host)) {
				urls = append(urls, u)
			}
		}
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	for _, u := range urls {
		g.writes.add(host, u)
	}
}
