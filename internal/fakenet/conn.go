package fakenet

import (
	"bytes"
	"errors"
	"io"
	"net"
	"os"
	"sync"
	"syscall"
	"time"
)

// A pipe is one direction of a connection. Writes never block.
type pipe struct {
	mu      sync.Mutex
	changed *sync.Cond
	data    bytes.Buffer
	err     error // for the reader, once data is used up
	muted   bool  // the writer has vanished
	expired bool  // the reader's deadline has passed
}

func newPipe() *pipe {
	p := new(pipe)
	p.changed = sync.NewCond(&p.mu)
	return p
}

func (p *pipe) change(f func()) {
	p.mu.Lock()
	defer p.mu.Unlock()
	f()
	p.changed.Broadcast()
}

func (p *pipe) mute() { p.change(func() { p.muted = true }) }

func (p *pipe) end(err error) {
	p.change(func() {
		if p.err == nil && (!errors.Is(err, io.EOF) || !p.muted) {
			p.err = err
		}
	})
}

type conn struct {
	network *Network
	addr    string // the listener's
	in, out *pipe
}

func (c *conn) Read(b []byte) (int, error) {
	p := c.in
	p.mu.Lock()
	defer p.mu.Unlock()
	for p.data.Len() == 0 && p.err == nil && !p.expired {
		p.changed.Wait()
	}
	switch {
	case p.data.Len() > 0:
		return p.data.Read(b)
	case p.err != nil:
		return 0, p.err
	}
	return 0, os.ErrDeadlineExceeded
}

// Write succeeds even if the peer has gone, as TCP's does. The reset comes back
// to the reader.
func (c *conn) Write(b []byte) (int, error) {
	var gone bool
	c.out.change(func() {
		if gone = c.out.err != nil; !gone && !c.out.muted {
			c.out.data.Write(b)
		}
	})
	if gone && c.network.fault(c.addr) != Silent {
		c.in.end(syscall.ECONNRESET)
	}
	return len(b), nil
}

func (c *conn) Close() error {
	c.in.end(net.ErrClosed)
	c.out.end(io.EOF)
	c.network.mu.Lock()
	defer c.network.mu.Unlock()
	delete(c.network.conns, c)
	return nil
}

// SetReadDeadline honors only a deadline in the past, which is how net/http's
// server interrupts its own read.
func (c *conn) SetReadDeadline(t time.Time) error {
	c.in.change(func() { c.in.expired = !t.IsZero() && t.Before(time.Now()) })
	return nil
}

func (c *conn) SetDeadline(t time.Time) error    { return c.SetReadDeadline(t) }
func (c *conn) SetWriteDeadline(time.Time) error { return nil }
func (c *conn) LocalAddr() net.Addr              { return tcpAddr(c.addr) }
func (c *conn) RemoteAddr() net.Addr             { return tcpAddr(c.addr) }
