package ring

import "math/bits"

// A line summarizes a bucket in 64 bytes, so that nearly every lookup touches
// one cache line. Slot i holds the first 15 bits of the offset of the bucket's
// point i, and its owner. Spare slots hold the largest fragment, and the owner
// of the next point on the ring.
type line struct {
	fragments [lineSlots / 4]uint64 // four to a word, lowest first
	owners    [lineSlots]uint16
}

const (
	lineSlots     = 16
	pointsPerLine = 10 // on average; about one lookup in 200 then overflows
	fragmentShift = 64 - 15
	maxFragment   = 1<<15 - 1
)

func (r *Ring) summarize() {
	next := 0 // the first point not in an earlier bucket
	for b := range r.lines {
		r.starts[b] = uint32(next)
		l := &r.lines[b]
		for slot := 0; ; slot++ {
			point := next
			if point == len(r.hashes) {
				point = 0
			}
			bucket, offset := r.split(r.hashes[point])
			fragment, inside := uint64(maxFragment), next < len(r.hashes) && bucket == uint64(b)
			if inside {
				fragment = offset >> fragmentShift
				next++
			}
			if slot < lineSlots {
				l.fragments[slot/4] |= fragment << (slot % 4 * 16)
				l.owners[slot] = r.owners[point]
			} else if !inside {
				break
			}
		}
	}
}

// Lookup returns Owner(Find(hash)), faster. The ring must not be empty.
func (r *Ring) Lookup(hash uint64) int {
	const (
		ones = 0x0001_0001_0001_0001
		tops = ones << 15
	)
	b, offset := r.split(hash)
	l, fragment := &r.lines[b], offset>>fragmentShift

	// Count the fragments at or below ours, four at a time and with no branch to
	// mispredict: a lane's top bit survives the subtraction just when it is one.
	ours, f := fragment*ones|tops, &l.fragments
	passed := bits.OnesCount64((ours-f[0])&tops | (ours-f[1])&tops>>1 | (ours-f[2])&tops>>2 | (ours-f[3])&tops>>3)

	// Fifteen bits cannot settle a tie, and a full line may not hold the answer.
	last := uint(passed-1) % lineSlots
	if passed == lineSlots || uint16(f[last/4]>>(last%4*16)) == uint16(fragment) {
		return r.Owner(r.Find(hash))
	}
	return int(l.owners[passed%lineSlots])
}
