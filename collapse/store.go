package collapse

import (
	"errors"
	"os"
	"sync"
	"sync/atomic"
)

// blockSize is the unit in which bodies are held, in memory and on disk.
// Reading the source in pieces this large pays for the extra copy.
const blockSize = 128 << 10

type block [blockSize]byte

var errDiskFull = errors.New("collapse: temporary files are at their cap")

// A store rations memory and disk among a group's flights.
type store struct {
	opt          *Options
	memory, disk budget
	blocks       sync.Pool
	dropped      atomic.Int64 // readers

	// idle is the part of memory that holds no body: the blocks into which quiet
	// streams will read their next bytes. It does not count against the cap, or
	// enough such streams would leave nothing for other flights.
	idle atomic.Int64

	mu           sync.Mutex // taken after a buffer's
	awaitingRoom map[chan struct{}]bool
}

// notify arranges for c to be signaled whenever room is freed, until stop is called.
func (s *store) notify(c chan struct{}) (stop func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.awaitingRoom == nil {
		s.awaitingRoom = map[chan struct{}]bool{}
	}
	s.awaitingRoom[c] = true
	return func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		delete(s.awaitingRoom, c)
	}
}

func (s *store) roomFreed() {
	s.mu.Lock()
	defer s.mu.Unlock()
	for c := range s.awaitingRoom {
		signal(c)
	}
}

// scarce reports whether more than half of the memory is taken.
func (s *store) scarce() bool { return s.memory.Load()-s.idle.Load() > s.opt.MaxMemory/2 }

// A budget counts bytes in use.
type budget struct{ atomic.Int64 }

// take adds a block to the count unless that would pass limit.
// The exempt bytes are part of the count, but not held against the limit.
func (b *budget) take(limit, exempt int64) bool {
	for {
		used := b.Load()
		if used-exempt+blockSize > limit {
			return false
		}
		if b.CompareAndSwap(used, used+blockSize) {
			return true
		}
	}
}

// alloc returns a block for a flight that already holds the given bytes, or nil
// if the caps forbid it. A flight with several readers always gets its first
// block, because it could not make progress without one.
func (s *store) alloc(held int64, readers int) *block {
	if held == 0 && readers > 1 {
		s.memory.Add(blockSize)
	} else if held+blockSize > s.opt.MaxFlightMemory || !s.memory.take(s.opt.MaxMemory, s.idle.Load()) {
		return nil
	}
	if b, ok := s.blocks.Get().(*block); ok {
		return b
	}
	return new(block)
}

func (s *store) free(b *block) {
	s.memory.Add(-blockSize)
	s.blocks.Put(b)
	s.roomFreed()
}

// A spillFile holds the blocks that a flight's slow readers have yet to read.
// Its slots are reused, so it grows with their lag and not with the body.
// Its owner guards all but the file itself.
type spillFile struct {
	*os.File
	store    *store
	unlinked bool
	size     int64
	vacant   []int64 // offsets of free slots
}

func (s *store) hasDisk() bool { return s.disk.Load()+blockSize <= s.opt.MaxDisk }

// newSpillFile creates a file that only this user can read. Where the system
// allows, it is unlinked at once, so that not even a crash leaves it behind.
func (s *store) newSpillFile() (*spillFile, error) {
	f, err := os.CreateTemp(s.opt.TempDir, "collapse-")
	if err != nil {
		return nil, err
	}
	return &spillFile{File: f, store: s, unlinked: os.Remove(f.Name()) == nil}, nil
}

// reserve returns the offset of a free slot, if there can be one.
func (f *spillFile) reserve() (offset int64, ok bool) {
	if n := len(f.vacant); n > 0 {
		offset, f.vacant = f.vacant[n-1], f.vacant[:n-1]
		return offset, true
	}
	if !f.store.disk.take(f.store.opt.MaxDisk, 0) {
		return 0, false
	}
	f.size += blockSize
	return f.size - blockSize, true
}

func (f *spillFile) vacate(offset int64) { f.vacant = append(f.vacant, offset) }

func (f *spillFile) empty() bool { return int64(len(f.vacant))*blockSize == f.size }

func (f *spillFile) discard() {
	f.Close()
	if !f.unlinked {
		os.Remove(f.Name())
	}
	f.store.disk.Add(-f.size)
	f.store.roomFreed()
}
