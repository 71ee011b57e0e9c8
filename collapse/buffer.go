package collapse

import (
	"context"
	"net/http"
	"sync"
	"time"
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
// it takes no more readers and drops what all have read. When it is sealed
// and has one reader left, that reader reads the source directly.
type buffer struct {
	store  *store
	source *http.Response
	cancel context.CancelFunc
	expiry time.Time // when newcomers can no longer join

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

	readers []*reader
	lone    [1]*reader // room for readers while there is only one
	sealed  bool
	direct  bool  // fill has left the source to the only reader
	busy    bool  // fill or a direct Read is using the source
	err     error // how the source ended; once set, it is closed or about to be

	readStart time.Time     // of fill's Read of the source, while one is in progress
	idle      bool          // its one block is counted in store.idle
	spilling  bool          // a block is being written to the file
	fileError time.Time     // when the file last could not be created or written
	room      chan struct{} // wakes fill while it waits for memory or disk
	sweeper   *time.Timer   // nil unless a sweep is scheduled
}

func (b *buffer) init(s *store, cancel context.CancelFunc, expiry time.Time) {
	b.store, b.cancel, b.expiry, b.busy = s, cancel, expiry, true
	b.readers = b.lone[:0]
	b.readable.L, b.writable.L = &b.mu, &b.mu
	b.head, b.resident, b.tail = &b.first, &b.first, &b.first
}

// open sets r at the first byte, unless the buffer is sealed or its source has
// gone silent.
func (b *buffer) open(r *reader, now time.Time) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.silent(now) {
		b.seal()
	}
	if b.sealed {
		return false
	}
	r.index, b.readers = len(b.readers), append(b.readers, r)
	b.head.pins++
	r.buffer, r.chunk, r.lastRead = b, b.head, now
	return true
}

// closeToNewcomers seals the buffer.
func (b *buffer) closeToNewcomers() {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.seal()
}

// fill reads the source into the buffer until it ends, the readers have left,
// or the only reader can take over. Readers may join meanwhile if joinable.
func (b *buffer) fill(joinable bool) {
	b.mu.Lock()
	defer b.unlock()
	defer b.readable.Broadcast()
	b.sealed = b.sealed || !joinable
	if length := b.source.ContentLength; !b.sealed && (length <= 0 || length > blockSize) {
		b.scheduleSweep() // a short body is not worth a timer
	}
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

// seal stops readers from joining, and frees what was kept only for them.
func (b *buffer) seal() {
	b.sealed = true
	b.trim()
	b.wakeFill()
}

// silent reports whether the source has kept fill waiting past the silence limit.
func (b *buffer) silent(now time.Time) bool {
	limit := b.store.opt.silenceLimit()
	return limit > 0 && !b.readStart.IsZero() && now.Sub(b.readStart) >= limit
}

func (b *buffer) wakeFill() {
	b.writable.Signal()
	signal(b.room)
}

// copySource returns why the source ended, or nil to leave it to the reader.
func (b *buffer) copySource() error {
	for {
		if len(b.readers) == 1 && b.size >= b.store.opt.MaxLoneMemory {
			b.sealed = true
		}
		switch {
		case len(b.readers) == 0:
			return context.Canceled
		case len(b.readers) == 1 && b.sealed:
			b.trim()
			return nil
		case b.size-b.lead >= readAhead:
			b.writable.Wait()
		case b.tail.data == nil:
			b.grow()
		default:
			if err := b.readIntoTail(); err != nil {
				return err
			}
		}
	}
}

// readIntoTail reads the source once, and publishes the bytes.
func (b *buffer) readIntoTail() error {
	b.readStart = time.Now()
	b.updateIdle()
	defer func() {
		b.readStart = time.Time{}
		b.updateIdle()
	}()
	n, err := b.readSource(b.tail.data[b.tail.len:])
	b.size += int64(n)
	if b.tail.len += n; b.tail.len == blockSize {
		b.tail.next = new(chunk)
		b.tail = b.tail.next
	}
	b.readable.Broadcast()
	return err
}

// updateIdle keeps store.idle true to the buffer's state.
func (b *buffer) updateIdle() {
	idle := b.sealed && b.head == b.tail && !b.readStart.IsZero()
	switch {
	case idle && !b.idle:
		b.store.idle.Add(blockSize)
		b.store.roomFreed()
	case !idle && b.idle:
		b.store.idle.Add(-blockSize)
	}
	b.idle = idle
}

func (b *buffer) readSource(p []byte) (int, error) {
	b.mu.Unlock()
	defer b.mu.Lock() // even if Read panics
	return b.source.Body.Read(p)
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
	defer b.updateIdle()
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
		b.wakeFill()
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
