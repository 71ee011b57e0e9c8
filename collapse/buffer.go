package collapse

import (
	"context"
	"net/http"
	"sync"
)

// readAhead is how far the source is read beyond the fastest reader.
const readAhead = 2 * blockSize

// A chunk is a stretch of the body. All but the last are one full block.
type chunk struct {
	next *chunk
	data *block // nil if spilled, or if the last chunk is still empty
	slot int64  // offset in the spill file
	len  int
	pins int // readers that are in this chunk, and a spill in progress
}

// A buffer carries one body to many readers.
//
// It starts by keeping everything, so that readers can still join. Once sealed
// it takes no more readers and drops what all have read. Sealed with one reader
// left, it steps aside and lets that reader at the source.
type buffer struct {
	store  *store
	source *http.Response
	cancel context.CancelFunc

	mu       sync.Mutex
	readable sync.Cond // readers wait here for bytes
	writable sync.Cond // fill waits here for readers

	// The chunks from head to just before resident are in the file.
	head, resident, tail *chunk
	first                chunk
	file                 *spillFile
	memory               int64 // bytes held
	size                 int64 // bytes taken from the source by fill
	lead                 int64 // the furthest any reader has got

	readers int
	sealed  bool
	direct  bool  // fill has stepped aside
	busy    bool  // fill or a direct Read is using the source
	err     error // how the source ended; once set, it is closed or about to be
}

func (b *buffer) init(s *store, cancel context.CancelFunc) {
	b.store, b.cancel, b.busy = s, cancel, true
	b.readable.L, b.writable.L = &b.mu, &b.mu
	b.head, b.resident, b.tail = &b.first, &b.first, &b.first
}

// open sets r at the first byte, unless the buffer is sealed.
func (b *buffer) open(r *reader) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.sealed {
		return false
	}
	b.readers++
	b.head.pins++
	r.buffer, r.chunk = b, b.head
	return true
}

// fill reads the source into the buffer until it ends, the readers have left,
// or the only reader can take over. Readers may join meanwhile if joinable.
func (b *buffer) fill(joinable bool) {
	b.mu.Lock()
	defer b.unlock()
	defer b.readable.Broadcast()
	b.sealed = b.sealed || !joinable
	err := errExited
	defer func() {
		if v := recover(); v != nil {
			err = panicError(v)
		}
		b.busy, b.direct = false, err == nil
		if err != nil {
			b.end(err)
		}
	}()
	err = b.copySource()
}

// The methods below need b.mu held. Some release it for a while.

// copySource returns why the source ended, or nil to leave it to the reader.
func (b *buffer) copySource() error {
	for {
		if b.readers == 1 && b.size >= b.store.opt.MaxLoneMemory {
			b.sealed = true
		}
		switch {
		case b.readers == 0:
			return context.Canceled
		case b.readers == 1 && b.sealed:
			b.trim()
			return nil
		case b.size-b.lead >= readAhead:
			b.writable.Wait()
		case b.tail.data == nil:
			b.grow()
		default:
			n, err := b.readSource(b.tail.data[b.tail.len:])
			b.extend(n)
			if err != nil {
				return err
			}
		}
	}
}

func (b *buffer) readSource(p []byte) (int, error) {
	b.mu.Unlock()
	defer b.mu.Lock() // even if Read panics
	return b.source.Body.Read(p)
}

// extend publishes n more bytes of the last chunk.
func (b *buffer) extend(n int) {
	b.size += int64(n)
	if b.tail.len += n; b.tail.len == blockSize {
		b.tail.next = new(chunk)
		b.tail = b.tail.next
	}
	b.readable.Broadcast()
}

// grow takes one step towards finding memory for the last chunk.
func (b *buffer) grow() {
	if b.tail.data = b.store.alloc(b.memory, b.readers); b.tail.data != nil {
		b.memory += blockSize
		return
	}
	if !b.sealed {
		b.sealed = true
		b.trim()
		return
	}
	// Spill only what the fastest reader has passed; the rest is about to be read.
	// A failed spill has let go of the lock, so wait only if nothing has changed.
	memory, readers := b.memory, b.readers
	passed := b.size-b.memory+blockSize <= b.lead
	if passed {
		b.spill()
	}
	if b.memory == memory && b.readers == readers {
		b.writable.Wait()
	}
}

// spill moves the oldest block in memory to the file, if it can. A failure
// loses nothing: the fast readers wait for the slow until there is room.
func (b *buffer) spill() {
	c := b.resident
	c.pins++
	defer func() {
		c.pins--
		b.trim()
	}()
	if b.file == nil {
		b.mu.Unlock()
		file, err := b.store.newSpillFile()
		b.mu.Lock()
		if err != nil {
			return
		}
		b.file = file
	}
	file := b.file
	slot, ok := file.reserve()
	if !ok {
		return
	}
	b.mu.Unlock()
	_, err := file.WriteAt(c.data[:], slot)
	b.mu.Lock()
	if err != nil {
		file.vacate(slot)
		return
	}
	b.release(c)
	c.slot, b.resident = slot, c.next
}

// release frees c's memory, if it has any.
func (b *buffer) release(c *chunk) {
	if c.data != nil {
		b.store.free(c.data)
		b.memory -= blockSize
		c.data = nil
	}
}

// trim drops the chunks that nobody can read any more.
func (b *buffer) trim() {
	for c := b.head; b.sealed && c != nil && c.pins == 0; c = b.head {
		if c == b.tail && b.err == nil {
			return
		}
		if c == b.resident {
			b.release(c)
			b.resident = c.next
		} else {
			b.file.vacate(c.slot)
		}
		b.head, c.next = c.next, nil
		b.writable.Signal()
	}
}

// end records how the source ended, and closes it. Nobody may be using it.
func (b *buffer) end(err error) {
	b.err, b.sealed = err, true
	b.trim()
	b.mu.Unlock()
	defer b.mu.Lock()
	defer b.cancel()
	b.source.Body.Close()
}

// unlock releases b.mu and discards the file if it has emptied. Closing a large
// file is slow, and must not hold up the other readers.
func (b *buffer) unlock() {
	file := b.file
	if file == nil || !file.empty() {
		b.mu.Unlock()
		return
	}
	b.file = nil
	b.mu.Unlock()
	file.discard()
}
