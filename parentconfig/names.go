package parentconfig

import (
	"hash/maphash"
	"math/bits"

	"github.com/cachetier/cachetier/nexthop"
)

// A nameTable maps canonical host names to their rules. It stands in for a map
// because, with thousands of names, a lookup's cost is its cache misses: here
// the name and the usual answer share one line.
type nameTable struct {
	seed    maphash.Seed
	lengths [4]uint64 // a bit for each length of name
	places  []uint32  // open addressing: 0, or a tag over a slot's number from 1
	slots   []slot
	names   []string // of the slots
}

// A slot is 64 bytes.
type slot struct {
	bucket *bucket

	// If pool is set, it takes every request for these ports.
	pool  *nexthop.Pool
	ports portRange
	exact bool // but not those of subdomains

	length uint8
	name   [42]byte // if it fits
}

const (
	numberBits = 20 // enough for the limit on rules
	numberMask = 1<<numberBits - 1
)

// newNameTable gives each of the distinct names the slot of the same index.
func newNameTable(names []string) nameTable {
	t := nameTable{
		seed: maphash.MakeSeed(), names: names, slots: make([]slot, len(names)),
		places: make([]uint32, 1<<bits.Len(uint(max(2*len(names), 256)))),
	}
	for i, name := range names {
		t.lengths[len(name)/64] |= 1 << (len(name) % 64)
		t.slots[i].length = uint8(len(name))
		copy(t.slots[i].name[:], name)
		place, tag := t.split(maphash.String(t.seed, name))
		for t.places[place] != 0 {
			place = t.after(place)
		}
		t.places[place] = tag | uint32(i+1)
	}
	return t
}

func (t *nameTable) split(hash uint64) (place int, tag uint32) {
	return int(hash) & (len(t.places) - 1), uint32(hash>>32) &^ numberMask
}

func (t *nameTable) after(place int) int { return (place + 1) & (len(t.places) - 1) }

func (t *nameTable) mayHave(length int) bool {
	return length < 256 && t.lengths[length/64]&(1<<(length%64)) != 0
}

func (t *nameTable) find(name string) *slot {
	if !t.mayHave(len(name)) {
		return nil
	}
	return search(t, name, maphash.String(t.seed, name))
}

func (t *nameTable) findBytes(name []byte) *slot {
	if !t.mayHave(len(name)) {
		return nil
	}
	return search(t, name, maphash.Bytes(t.seed, name))
}

func search[T string | []byte](t *nameTable, name T, hash uint64) *slot {
	for place, tag := t.split(hash); t.places[place] != 0; place = t.after(place) {
		if t.places[place]&^numberMask != tag {
			continue
		}
		i := t.places[place]&numberMask - 1
		s := &t.slots[i]
		if len(name) > len(s.name) {
			if t.names[i] == string(name) {
				return s
			}
		} else if int(s.length) == len(name) && string(s.name[:len(name)]) == string(name) {
			return s
		}
	}
	return nil
}
