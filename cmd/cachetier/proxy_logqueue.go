package main

import (
	"bytes"
	"io"
	"sync"
	"sync/atomic"
	"time"
)

// A logQueue writes lines from a goroutine of its own, and drops those that its
// reader has no room for. So a full pipe or a hung disk stops no request.
type logQueue struct {
	dropped *atomic.Int64 // counts lines
	done    chan struct{}

	mu      sync.Mutex
	waiting sync.Cond // for lines, or for close
	pending []byte
	closed  bool
}

func newLogQueue(w io.Writer, dropped *atomic.Int64) *logQueue {
	q := &logQueue{dropped: dropped, done: make(chan struct{})}
	q.waiting.L = &q.mu
	go func() {
		defer close(q.done)
		for batch := q.take(nil); len(batch) > 0; batch = q.take(batch) {
			if n, err := w.Write(batch); err != nil {
				dropped.Add(int64(bytes.Count(batch[n:], []byte("\n"))))
			}
		}
	}()
	return q
}

// Write queues one line.
func (q *logQueue) Write(line []byte) (int, error) {
	const limit = 4 << 20
	q.mu.Lock()
	defer q.mu.Unlock()
	if len(q.pending)+len(line) > limit {
		q.dropped.Add(1)
	} else {
		q.pending = append(q.pending, line...)
		q.waiting.Signal()
	}
	return len(line), nil
}

// take trades a written batch for the next, which is empty only after close.
func (q *logQueue) take(written []byte) (batch []byte) {
	q.mu.Lock()
	defer q.mu.Unlock()
	for len(q.pending) == 0 && !q.closed {
		q.waiting.Wait()
	}
	batch, q.pending = q.pending, written[:0]
	return batch
}

// close gives the queued lines a while to be written.
func (q *logQueue) close() {
	q.mu.Lock()
	q.closed = true
	q.waiting.Signal()
	q.mu.Unlock()
	select {
	case <-q.done:
	case <-time.After(5 * time.Second):
	}
}
