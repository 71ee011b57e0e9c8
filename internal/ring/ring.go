// Package ring implements Traffic Server's consistent hash ring as flat,
// immutable arrays.
package ring

import (
	"math"
	"math/bits"
	"sort"
	"strconv"

	"github.com/cachetier/cachetier/internal/siphash"
)

// MaxMembers is the most members that a ring can tell apart.
const MaxMembers = 1 << ownerBits

const (
	ownerBits = 16
	ownerMask = 1<<ownerBits - 1
	window    = 4 // points that Find compares without branching
)

// A Member is a name and the number of points it claims.
type Member struct {
	Name   string
	Points int
}

// Points returns how many points a member of the given weight claims.
//
// ATS oddity: the product is taken in 32-bit floats.
func Points(replicas int, weight float64) int64 {
	product := float32(float32(replicas) * float32(weight))
	return int64(math.Floor(float64(product) + 0.5))
}

// A Ring maps hashes to members. It knows nothing of their health.
type Ring struct {
	// points is sorted. Each entry is the top 48 bits of a point's hash, then
	// its owner, so that one load gives both. Sentinels follow the last.
	points []uint64
	// rest holds the other 16 bits of each hash. Only ties read it.
	rest []uint16
	// index[b] is the first point whose top bits are at least b.
	index []uint32
	shift uint8
	owns  []bool
}

// New builds the ring of at most MaxMembers members.
func New(key siphash.Key, members []Member) *Ring {
	total := 0
	for _, m := range members {
		total += m.Points
	}
	indexBits := max(bits.Len(uint(total))-1, 1) // one or two points a bucket
	r := &Ring{
		points: make([]uint64, total, total+window),
		rest:   make([]uint16, total),
		index:  make([]uint32, 1<<indexBits),
		shift:  uint8(64 - indexBits),
		owns:   make([]bool, len(members)),
	}
	r.place(key, members)
	r.dropRepeats()
	r.buildIndex()
	return r
}

// place sorts the points by counting. Hashing twice is cheaper than keeping a
// second copy of a large ring.
func (r *Ring) place(key siphash.Key, members []Member) {
	eachPoint(key, members, func(hash uint64, _ int) { r.index[hash>>r.shift]++ })
	var sum uint32
	for b, n := range r.index {
		r.index[b] = sum
		sum += n
	}
	eachPoint(key, members, func(hash uint64, owner int) {
		i := r.index[hash>>r.shift]
		r.index[hash>>r.shift]++
		r.points[i], r.rest[i] = hash&^ownerMask|uint64(owner), uint16(hash)
	})
	start := 0
	for _, end := range r.index {
		r.sortBucket(start, int(end))
		start = int(end)
	}
}

func eachPoint(key siphash.Key, members []Member, visit func(hash uint64, owner int)) {
	for owner, m := range members {
		var digits [20]byte
		for i := range m.Points {
			prefix := append(strconv.AppendInt(digits[:0], int64(i), 10), '-')
			visit(key.SumParts(string(prefix), m.Name), owner)
		}
	}
}

// sortBucket is stable, which keeps the earlier member first among equal points.
func (r *Ring) sortBucket(start, end int) {
	if end-start > 16 { // only when many members share a name
		sort.Stable(&bucket{r, start, end - start})
		return
	}
	for i := start + 1; i < end; i++ {
		for j := i; j > start && r.hash(j) < r.hash(j-1); j-- {
			r.swap(j, j-1)
		}
	}
}

type bucket struct {
	ring        *Ring
	start, size int
}

func (b *bucket) Len() int           { return b.size }
func (b *bucket) Less(i, j int) bool { return b.ring.hash(b.start+i) < b.ring.hash(b.start+j) }
func (b *bucket) Swap(i, j int)      { b.ring.swap(b.start+i, b.start+j) }

func (r *Ring) swap(i, j int) {
	r.points[i], r.points[j] = r.points[j], r.points[i]
	r.rest[i], r.rest[j] = r.rest[j], r.rest[i]
}

func (r *Ring) hash(i int) uint64 { return r.points[i]&^ownerMask | uint64(r.rest[i]) }

func (r *Ring) dropRepeats() {
	n := 0
	for i := range r.rest {
		if n == 0 || r.hash(i) != r.hash(n-1) {
			r.points[n], r.rest[n] = r.points[i], r.rest[i]
			r.owns[r.Owner(n)] = true
			n++
		}
	}
	r.points, r.rest = r.points[:n], r.rest[:n]
}

func (r *Ring) buildIndex() {
	for range window {
		r.points = append(r.points, math.MaxUint64)
	}
	i := 0
	for b := range r.index {
		for r.points[i]>>r.shift < uint64(b) {
			i++
		}
		r.index[b] = uint32(i)
	}
}

// Len returns the number of points.
func (r *Ring) Len() int { return len(r.rest) }

// Owner returns the member that owns point i.
func (r *Ring) Owner(i int) int { return int(r.points[i] & ownerMask) }

// Owns reports whether the member has any point. An earlier member of the same
// name may have taken them all.
func (r *Ring) Owns(member int) bool { return r.owns[member] }

// Find returns the first point at or above hash, wrapping round.
// The ring must not be empty.
func (r *Ring) Find(hash uint64) int {
	top := hash &^ ownerMask
	i := int(r.index[hash>>(r.shift&63)])
	// How far to step is a coin toss, so count instead of branching.
	w := r.points[i : i+window]
	i += below(w[0], top) + below(w[1], top) + below(w[2], top) + below(w[3], top)
	for r.points[i] <= hash|ownerMask && i < len(r.rest) && r.hash(i) < hash {
		i++
	}
	if i == len(r.rest) {
		return 0
	}
	return i
}

func below(a, b uint64) int {
	_, borrow := bits.Sub64(a, b, 0)
	return int(borrow)
}
