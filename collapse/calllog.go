package collapse

import (
	"bytes"
	"encoding/binary"
	"io"
	"slices"
	"sync"
)

// The body of a Handler's flight is not the response body itself, but a log of the
// calls that Next made on its ResponseWriter. Each client repeats those calls on
// its own ResponseWriter. The server and any outer middleware thus see what they
// would have seen without the Handler, and reach the same conclusions about
// content type, length and buffering.

// A call is one entry in the log.
type call struct {
	method method
	arg    int64
}

type method byte

const (
	callWriteHeader   method = iota // arg is the status
	callWrite                       // arg is the number of bytes that follow
	callFlush                       // no arg
	callSetDeadline                 // arg is the time that was left, in nanoseconds
	callClearDeadline               // no arg
)

const (
	callSize = 1 + 8

	// maxWrite is the most bytes in one entry. A larger Write makes several.
	maxWrite = 32 << 10
)

func (c call) appendTo(b []byte) []byte {
	return binary.BigEndian.AppendUint64(append(b, byte(c.method)), uint64(c.arg))
}

// A callReader reads a log.
type callReader struct {
	log  io.Reader
	head [callSize]byte
	data []byte
}

// next returns the next call, or io.EOF at the end of the log. The bytes of a
// callWrite are valid until it is called again.
func (r *callReader) next() (c call, data []byte, err error) {
	if _, err := io.ReadFull(r.log, r.head[:]); err != nil {
		return call{}, nil, err
	}
	c = call{method(r.head[0]), int64(binary.BigEndian.Uint64(r.head[1:]))}
	if c.method != callWrite {
		return c, nil, nil
	}
	r.data = slices.Grow(r.data[:0], int(c.arg))[:c.arg]
	_, err = io.ReadFull(r.log, r.data)
	return c, r.data, err
}

// A callLog carries calls from Next to the flight's buffer. Unlike an io.Pipe it
// has room for some, so that a small Write costs no switch of goroutine.
type callLog struct {
	mu      sync.Mutex
	changed sync.Cond
	unread  bytes.Buffer
	err     error // what Read returns once all is read
}

func newCallLog() *callLog {
	l := new(callLog)
	l.changed.L = &l.mu
	return l
}

// add appends a call without waiting. It fails if the log is closed.
func (l *callLog) add(c call, data []byte) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.err != nil {
		return l.err
	}
	l.unread.Grow(callSize + len(data))
	l.unread.Write(append(c.appendTo(l.unread.AvailableBuffer()), data...))
	l.changed.Broadcast()
	return nil
}

// awaitRoom holds the writer to the pace of the reader.
func (l *callLog) awaitRoom() {
	l.mu.Lock()
	defer l.mu.Unlock()
	for l.err == nil && l.unread.Len() > maxWrite {
		l.changed.Wait()
	}
}

func (l *callLog) Read(p []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for l.unread.Len() == 0 {
		if l.err != nil {
			return 0, l.err
		}
		l.changed.Wait()
	}
	l.changed.Broadcast()
	return l.unread.Read(p)
}

// end closes the log with err, unless it is closed already.
func (l *callLog) end(err error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.err == nil {
		l.err = err
		l.changed.Broadcast()
	}
}

// Close does nothing. The flight cancels its context next, which ends the log.
func (*callLog) Close() error { return nil }
