package relay

import (
	"cmp"
	"errors"
	"io"
	"net/http"
	"sync"
	"time"
)

type buffer [32 << 10]byte

var buffers = sync.Pool{New: func() any { return new(buffer) }}

// CopyBody sends each piece of body as it comes. The header waits a moment for
// the first piece, and the last piece for the end, so that a small response
// leaves in one write.
func CopyBody(w http.ResponseWriter, body io.Reader, length int64) error {
	buf := buffers.Get().(*buffer)
	defer buffers.Put(buf)
	var sent int64
	for holding := true; ; {
		var delayed *delayedFlush
		if holding {
			delayed = flushSoon(w)
		}
		n, err := body.Read(buf[:])
		delayed.stop()
		if n > 0 {
			if _, err := w.Write(buf[:n]); err != nil {
				return err
			}
		}
		sent += int64(n)
		if err == io.EOF {
			if sent > int64(len(buf)) {
				// A slow reader may have filled the socket. The wait for it belongs in the
				// handler, which can see its progress, and not in the server's last write.
				return Flush(w)
			}
			return nil
		}
		if holding = sent == length && err == nil; !holding {
			if err := cmp.Or(err, Flush(w)); err != nil {
				return err
			}
		}
	}
}

// A delayedFlush sends what was held back, if what should follow it is late.
type delayedFlush struct {
	timer *time.Timer
	done  sync.WaitGroup
}

func flushSoon(w http.ResponseWriter) *delayedFlush {
	const delay = 5 * time.Millisecond
	f := new(delayedFlush)
	f.done.Add(1)
	f.timer = time.AfterFunc(delay, func() {
		defer f.done.Done()
		_ = Flush(w) // the next write reports a failure
	})
	return f
}

// stop returns once the ResponseWriter is the caller's again. f may be nil.
func (f *delayedFlush) stop() {
	if f != nil && !f.timer.Stop() {
		f.done.Wait()
	}
}

// Flush sends what w holds. It does nothing if middleware has hidden the means.
func Flush(w http.ResponseWriter) error {
	if err := http.NewResponseController(w).Flush(); !errors.Is(err, http.ErrNotSupported) {
		return err
	}
	return nil
}
