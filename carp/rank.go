package carp

import (
	"cmp"
	"math/bits"
	"slices"

	"github.com/cachetier/cachetier/nexthop"
)

// A ranker orders the members of an array for each URL. It is immutable.
type ranker struct {
	hash   Hash
	mode   Mode
	seats  []seat // in the order in which the hash numbers them
	seatOf []int  // by member
}

// A seat is one member's part in the hash.
type seat struct {
	member     int
	hash       uint32
	multiplier float64
}

func newRanker(cfg *Config) *ranker {
	members := cfg.Members
	r := &ranker{hash: cfg.Hash, mode: cfg.Mode, seats: make([]seat, len(members)), seatOf: make([]int, len(members))}
	for i, m := range members {
		r.seats[i] = seat{member: i, hash: mix(fold(0, cfg.Hash.nameOf(m)))}
	}
	// ATS oddity: it keeps the file's order, though the formula needs this one.
	if cfg.Hash == Squid {
		slices.SortStableFunc(r.seats, func(a, b seat) int {
			return cmp.Compare(members[a.member].Weight, members[b.member].Weight)
		})
	}
	weights := make([]int, len(members))
	for i, s := range r.seats {
		r.seatOf[s.member], weights[i] = i, members[s.member].Weight
	}
	for i, x := range multipliers(weights) {
		r.seats[i].multiplier = x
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

// fold adds text to a hash. Both plugin and Squid read bytes as signed on x86.
func fold[T string | []byte](h uint32, text T) uint32 {
	for i := range len(text) {
		h += bits.RotateLeft32(h, 19) + uint32(int8(text[i]))
	}
	return h
}

func mix(x uint32) uint32 { return bits.RotateLeft32(x+x*0x62531965, 21) }

// A score is a seat's claim to one URL.
type score struct {
	value float64
	seat  int
}

// beats gives a tie to the earlier seat.
func (s score) beats(other score) bool {
	return s.value > other.value || s.value == other.value && s.seat < other.seat
}

// scores calls yield with the score of each seat in turn, until it returns false.
func (r *ranker) scores(k *key, yield func(score) bool) {
	var u uint32
	for i, s := range r.seats {
		// Squid hashes the URL again for each member, on top of the last result.
		if i == 0 || r.hash == Squid {
			u = k.foldInto(u)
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
			return s.seat != r.seatOf[prev]
		})
	}
	best := score{value: -1, seat: -1}
	r.scores(&k, func(s score) bool {
		if s.beats(best) && (prev < 0 || ceiling.beats(s)) {
			best = s
		}
		return true
	})
	if best.seat < 0 {
		return -1
	}
	return r.seats[best.seat].member
}

// all returns the members in the order that Next gives them, at less cost.
func (r *ranker) all(u nexthop.URL) []int {
	var buf siteBuffer
	k := r.key(&buf, &u)
	scores := make([]score, 0, len(r.seats))
	r.scores(&k, func(s score) bool {
		scores = append(scores, s)
		return true
	})
	slices.SortFunc(scores, func(a, b score) int {
		return cmp.Or(cmp.Compare(b.value, a.value), cmp.Compare(a.seat, b.seat))
	})
	members := make([]int, len(scores))
	for i, s := range scores {
		members[i] = r.seats[s.seat].member
	}
	return members
}
