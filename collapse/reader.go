package collapse

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"time"
)

// A reader is one request's view of a buffer, and the Body of its response.
// Close may be called during Read.
type reader struct {
	buffer *buffer
	owner  *waiter
	stop   func() bool // stops watching the request's context; may be nil

	// Guarded by buffer.mu.
	index    int       // in buffer.readers
	reading  bool      // a Read is in progress
	lastRead time.Time // when the last one returned
	chunk    *chunk
	offset   int64 // in the body
	err      error // set once it has left the buffer
}

// start ties r to the life of w's request.
func (r *reader) start(w *waiter) *reader {
	r.owner = w
	if ctx := w.req.Context(); ctx.Done() != nil {
		r.stop = context.AfterFunc(ctx, func() { r.abort(context.Cause(ctx)) })
	}
	return r
}

func (r *reader) Read(p []byte) (int, error) {
	n, err := r.read(p)
	if err != nil {
		r.finish()
	}
	return n, err
}

func (r *reader) Close() error {
	r.abort(http.ErrBodyReadAfterClose)
	r.finish()
	return nil
}

// finish cuts the last ties to the request.
func (r *reader) finish() {
	r.owner.gate.close()
	if r.stop != nil {
		r.stop()
	}
}

// abort makes this and later Reads fail with err.
func (r *reader) abort(err error) {
	r.owner.gate.close()
	r.buffer.mu.Lock()
	defer r.buffer.unlock()
	if r.err == nil {
		r.leave(err)
		r.buffer.readable.Broadcast()
	}
}

func (r *reader) read(p []byte) (n int, err error) {
	b := r.buffer
	b.mu.Lock()
	defer b.unlock()
	r.reading = true
	for r.err == nil && n == 0 && len(p) > 0 {
		switch {
		case r.offset < b.size:
			if n = r.readChunk(p); r.offset == b.size && b.err != nil {
				r.reachEnd() // with the last bytes, which saves the caller a Read
			}
		case b.err != nil:
			r.reachEnd()
		case b.direct && !b.busy:
			n = r.readDirect(p)
		default:
			b.readable.Wait()
		}
	}
	r.reading, r.lastRead = false, time.Now()
	return n, r.err
}

// The methods below need buffer.mu held. Some release it for a while.

// stalled reports whether r's owner has stopped calling Read.
func (r *reader) stalled() bool { return !r.reading && time.Since(r.lastRead) >= stallLimit }

func (r *reader) readChunk(p []byte) int {
	b, c, at := r.buffer, r.chunk, int(r.offset%blockSize)
	p = p[:min(len(p), c.len-at)]
	if c.data != nil {
		copy(p, c.data[at:])
	} else if !r.readSpilled(p, c.slot+int64(at)) {
		return 0
	}
	if r.offset += int64(len(p)); r.offset > b.lead {
		b.lead = r.offset
		b.wakeFill()
	}
	if at+len(p) == blockSize {
		r.chunk = c.next
		r.chunk.pins++
		c.pins--
		b.trim()
	}
	return len(p)
}

// readSpilled fills p from the file, or else leaves the buffer.
func (r *reader) readSpilled(p []byte, offset int64) bool {
	b := r.buffer
	file := b.file
	b.mu.Unlock()
	_, err := file.ReadAt(p, offset)
	b.mu.Lock()
	if errors.Is(err, io.EOF) {
		err = io.ErrUnexpectedEOF
	}
	if err != nil && r.err == nil {
		r.leave(fmt.Errorf("collapse: reading temporary file: %w", err))
	}
	return r.err == nil // if r was closed meanwhile, the slot may have been reused
}

// readDirect reads from the source, which r now has to itself.
func (r *reader) readDirect(p []byte) (n int) {
	b := r.buffer
	b.release(b.tail)
	b.busy = true
	err := errExited // stands only if the source panics
	defer func() {
		b.busy = false
		if err == nil && r.err != nil {
			err = context.Canceled // r left during the read
		}
		if err != nil {
			b.end(err)
			r.reachEnd()
		}
	}()
	n, err = b.readSource(p)
	return n
}

// reachEnd gives r the source's error or, with its trailers, a clean end.
func (r *reader) reachEnd() {
	if r.err != nil {
		return
	}
	if r.buffer.err == io.EOF { //nolint:errorlint // a wrapped EOF is not a clean end
		r.owner.setTrailer(r.buffer.source.Trailer)
	}
	r.leave(r.buffer.err)
}

// leave takes r off the buffer. The last to leave ends the fetch.
func (r *reader) leave(err error) {
	b := r.buffer
	r.err = err
	r.chunk.pins--
	r.chunk = nil
	n := len(b.readers) - 1
	b.readers[r.index], b.readers[n].index = b.readers[n], r.index
	b.readers[n], b.readers = nil, b.readers[:n]
	if n == 0 {
		b.sealed = true
		if b.sweeper != nil {
			b.sweeper.Stop()
		}
	}
	b.trim()
	b.wakeFill()
	switch {
	case n > 0 || b.err != nil:
	case b.busy:
		b.cancel() // whoever is using the source will close it
	default:
		b.end(context.Canceled)
	}
}
