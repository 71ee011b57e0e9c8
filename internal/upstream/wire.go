package upstream

import (
	"crypto/tls"
	"net"
	"sync"
	"sync/atomic"
)

// A wire is a connection as net/http sees it. It sits above TLS, so what it
// counts is HTTP and never a handshake or an alert. That count is the only sure
// way to know that a request never left.
type wire struct {
	net.Conn
	read, written atomic.Int64
	broke         atomic.Pointer[error] // the first failure that was not of our making

	greeted   chan struct{} // closed once the peer's first bytes have been dealt with
	closed    chan struct{}
	greetOnce sync.Once
	closeOnce sync.Once
}

func newWire(c net.Conn) *wire {
	return &wire{Conn: c, greeted: make(chan struct{}), closed: make(chan struct{})}
}

func (w *wire) Read(p []byte) (int, error) {
	if w.read.Load() > 0 {
		w.greetOnce.Do(func() { close(w.greeted) })
	}
	n, err := w.Conn.Read(p)
	w.read.Add(int64(n))
	return n, w.note(err)
}

func (w *wire) Write(p []byte) (int, error) {
	if isClosed(w.closed) {
		return 0, net.ErrClosed
	}
	// A write that is under way counts, since the peer may have it already.
	w.written.Add(int64(len(p)))
	n, err := w.Conn.Write(p)
	w.written.Add(int64(n - len(p)))
	return n, w.note(err)
}

func (w *wire) note(err error) error {
	// Keep the most informative error. The kernel reports a reset only once, to a
	// read or a write, and the other gets a vaguer error. A TLS alert is more
	// informative still.
	if err != nil && (isAlert(err) || isReset(err) && !isAlert(w.err()) || w.err() == nil && !isClosed(w.closed)) {
		cause := err
		w.broke.Store(&cause)
	}
	return err
}

// err returns what broke the connection, or nil if only we have closed it.
func (w *wire) err() error {
	if err := w.broke.Load(); err != nil {
		return *err
	}
	return nil
}

// Close does not block. net/http calls it with locks held that the pool needs,
// and closing TLS writes to a peer that may have stopped reading.
func (w *wire) Close() (err error) {
	w.closeOnce.Do(func() {
		close(w.closed)
		if _, ok := w.Conn.(*tls.Conn); ok {
			go w.Conn.Close()
		} else {
			err = w.Conn.Close()
		}
	})
	return err
}

// CloseWrite lets an upgraded connection be half closed.
func (w *wire) CloseWrite() error { return CloseWrite(w.Conn) }

// socket returns the connection beneath any TLS.
func (w *wire) socket() net.Conn {
	c := w.Conn
	for {
		secure, ok := c.(*tls.Conn)
		if !ok {
			return c
		}
		c = secure.NetConn()
	}
}
