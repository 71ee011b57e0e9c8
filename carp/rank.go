package carp

import (
	"cmp"
	"math"
	"math/bits"
	"slices"
	"strconv"
	"strings"

	"github.com/cachetier/cachetier/internal/hostname"
	"github.com/cachetier/cachetier/nexthop"
)

// A ranker orders the members of an array for each URL. It is immutable.
type ranker struct {
	hash   Hash
	mode   Mode
	slots  []slot // in the order in which the hash numbers them
	slotOf []int  // by member
}

// A slot is one member's part in the hash.
type slot struct {
	member     int
	hash       uint32
	multiplier float64
}

func newRanker(cfg *Config) *ranker {
	members := cfg.Members
	r := &ranker{hash: cfg.Hash, mode: cfg.Mode, slots: make([]slot, len(members)), slotOf: make([]int, len(members))}
	for i, m := range members {
		r.slots[i] = slot{member: i, hash: mix(addToHash(0, cfg.Hash.nameOf(m)))}
	}
	// ATS oddity: it keeps the file's order, though the formula needs this one.
	if cfg.Hash == Squid {
		slices.SortStableFunc(r.slots, func(a, b slot) int {
			return cmp.Compare(members[a.member].Weight, members[b.member].Weight)
		})
	}
	weights := make([]int, len(members))
	for i, s := range r.slots {
		r.slotOf[s.member], weights[i] = i, members[s.member].Weight
	}
	for i, x := range multipliers(weights) {
		r.slots[i].multiplier = x
	}
	return r
}

// nameOf returns the text that is hashed for a member.
func (h Hash) nameOf(m Member) string {
	if h == Squid {
		return m.Host
	}
	name := m.addr()
	return name[:min(len(name), 63)] // ATS oddity: the rest is cut off
}

// addToHash adds text to a hash. Both plugin and Squid read bytes as signed on x86.
func addToHash[T string | []byte](h uint32, text T) uint32 {
	for i := range len(text) {
		h += bits.RotateLeft32(h, 19) + uint32(int8(text[i]))
	}
	return h
}

func mix(x uint32) uint32 { return bits.RotateLeft32(x+x*0x62531965, 21) }

// A score is how well one URL hashes to a slot. The highest wins.
type score struct {
	value float64
	slot  int
}

// beats gives a tie to the earlier slot.
func (s score) beats(other score) bool {
	return s.value > other.value || s.value == other.value && s.slot < other.slot
}

// scores calls yield with the score of each slot in turn, until it returns false.
func (r *ranker) scores(k *key, yield func(score) bool) {
	var u uint32
	for i, s := range r.slots {
		// Squid hashes the URL again for each member, on top of the last result.
		if i == 0 || r.hash == Squid {
			u = k.addTo(u)
		}
		if !yield(score{float64(mix(u^s.hash)) * s.multiplier, i}) {
			return
		}
	}
}

// Next implements [nexthop.Ranker].
func (r *ranker) Next(u nexthop.URL, prev int) int {
	var buf siteBuffer
	k := r.key(&buf, &u)
	var ceiling score
	if prev >= 0 {
		r.scores(&k, func(s score) bool {
			ceiling = s
			return s.slot != r.slotOf[prev]
		})
	}
	best := score{value: -1, slot: -1}
	r.scores(&k, func(s score) bool {
		if s.beats(best) && (prev < 0 || ceiling.beats(s)) {
			best = s
		}
		return true
	})
	if best.slot < 0 {
		return -1
	}
	return r.slots[best.slot].member
}

// all returns the members in the order that Next gives them, at less cost.
func (r *ranker) all(u nexthop.URL) []int {
	var buf siteBuffer
	k := r.key(&buf, &u)
	scores := make([]score, 0, len(r.slots))
	r.scores(&k, func(s score) bool {
		scores = append(scores, s)
		return true
	})
	slices.SortFunc(scores, func(a, b score) int {
		return cmp.Or(cmp.Compare(b.value, a.value), cmp.Compare(a.slot, b.slot))
	})
	members := make([]int, len(scores))
	for i, s := range scores {
		members[i] = r.slots[s.slot].member
	}
	return members
}

// A key is the text that is hashed for a URL. It is kept in parts, so that a
// URL of any length costs no allocation.
type key struct {
	site              []byte // scheme, host and port
	path, mark, query string
}

// A siteBuffer has room for the site of any valid URL.
type siteBuffer [len("https://[]:65535") + hostname.MaxLen]byte

func (k *key) String() string { return string(k.site) + k.path + k.mark + k.query }

func (k *key) addTo(h uint32) uint32 {
	return addToHash(addToHash(addToHash(addToHash(h, k.site), k.path), k.mark), k.query)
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

// multipliers returns what each member's hash is scaled by, so that it wins its
// share of the URLs: the "load factor multipliers" of the CARP draft.
//
// Members must agree to the last bit on every processor. So this avoids
// math.Pow, whose result depends on fused multiply-add, and rounds each product
// before it is added to anything.
func multipliers(weights []int) []float64 {
	xs, total := make([]float64, len(weights)), float64(sum(weights))
	var lastShare, last float64
	product := 1.0
	for i, w := range weights {
		n, share := len(weights)-i, float64(w)/total
		xs[i] = root(float64(n)*(share-lastShare)/product+power(last, n), n)
		lastShare, last, product = share, xs[i], product*xs[i]
	}
	return xs
}

func sum(weights []int) (total int) {
	for _, w := range weights {
		total += w
	}
	return total
}

func power(x float64, n int) float64 {
	result := 1.0
	for ; n > 0; n, x = n/2, x*x {
		if n%2 == 1 {
			result = float64(result * x) // the conversion forbids fusing
		}
	}
	return result
}

// root returns the number whose nth power is nearest to y. It bisects on the
// bits of a float64, which are in the same order as its positive values.
func root(y float64, n int) float64 {
	low, high := uint64(0), math.Float64bits(max(y, 1))
	for high-low > 1 {
		if mid := low + (high-low)/2; power(math.Float64frombits(mid), n) < y {
			low = mid
		} else {
			high = mid
		}
	}
	below, above := math.Float64frombits(low), math.Float64frombits(high)
	if y-power(below, n) < power(above, n)-y {
		return below
	}
	return above
}
