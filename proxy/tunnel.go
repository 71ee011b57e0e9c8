package proxy

import (
	"bufio"
	"cmp"
	"context"
	"errors"
	"io"
	"net"
	"net/http"
	"sync"

	"github.com/cachetier/cachetier/internal/sendqueue"
)

// serveConnect opens a tunnel and relays it (RFC 9110, section 9.3.6).
func (h *Handler) serveConnect(x *exchange, r *http.Request) {
	out := r.WithContext(r.Context())
	out.Header, out.Body, out.ContentLength = h.outboundHeader(r), nil, 0
	upstream, err := h.connect(out)
	if err != nil {
		h.refuse(x, out, err)
		return
	}
	defer upstream.Close()
	sendqueue.Shorten(bareConn(upstream))
	if r.ProtoMajor > 1 {
		if err := joinStream(x, r, upstream); err != nil {
			h.record(r, nil, err)
			abort(r)
		}
		return
	}
	client, err := hijack(x)
	if err != nil {
		h.fail(x, out, err)
		return
	}
	h.record(r, nil, client.join(r.Context(), []byte("HTTP/1.1 200 Connection established\r\n\r\n"), upstream))
}

// A hijacked is a client's connection that no longer speaks HTTP.
type hijacked struct {
	conn     net.Conn
	buffered *bufio.ReadWriter // holds what the client sent without waiting for an answer
}

func hijack(w http.ResponseWriter) (hijacked, error) {
	conn, buffered, err := http.NewResponseController(w).Hijack()
	return hijacked{conn, buffered}, err
}

// join sends the client head, and then copies both ways until both have ended or
// ctx does. It closes both connections.
func (c hijacked) join(ctx context.Context, head []byte, upstream io.ReadWriteCloser) error {
	closeBoth := func() {
		c.conn.Close()
		upstream.Close()
	}
	defer closeBoth()
	defer context.AfterFunc(ctx, closeBoth)()
	if _, err := c.buffered.Write(head); err != nil {
		return err
	}
	if err := c.buffered.Flush(); err != nil {
		return err
	}

	var first error
	var once sync.Once
	relay := func(to io.Writer, from io.Reader) {
		readErr, writeErr := pipe(to, from)
		if err := cmp.Or(readErr, writeErr); err != nil {
			once.Do(func() { first = causeOf(ctx, err) })
		}
		// After a failed write, what that peer had sent is still on its way back.
		if readErr != nil || writeErr == nil && closeWrite(to) != nil {
			once.Do(func() {}) // errors that the close provokes are no news
			closeBoth()
		}
	}
	var up sync.WaitGroup
	up.Go(func() {
		early := io.LimitReader(c.buffered, int64(c.buffered.Reader.Buffered()))
		relay(upstream, io.MultiReader(early, c.conn))
	})
	relay(c.conn, upstream)
	up.Wait()
	return first
}

// joinStream relays a tunnel that is one stream of an HTTP/2 connection. A
// handler cannot end its half alone, so the tunnel ends when upstream's does.
func joinStream(w http.ResponseWriter, r *http.Request, upstream net.Conn) error {
	defer context.AfterFunc(r.Context(), func() { upstream.Close() })()
	w.WriteHeader(http.StatusOK)
	if err := flush(w); err != nil {
		return err
	}
	go func() { // ends with the stream, when the handler returns
		if readErr, writeErr := pipe(upstream, r.Body); readErr != nil || writeErr == nil && closeWrite(upstream) != nil {
			upstream.Close()
		}
	}()
	if err := copyBody(w, upstream, -1); err != nil {
		return causeOf(r.Context(), err)
	}
	return nil
}

// pipe copies until from ends. Unlike io.Copy, it tells which side failed.
func pipe(to io.Writer, from io.Reader) (readErr, writeErr error) {
	buf := buffers.Get().(*buffer)
	defer buffers.Put(buf)
	for {
		n, err := from.Read(buf[:])
		if n > 0 {
			if _, err := to.Write(buf[:n]); err != nil {
				return nil, err
			}
		}
		if err == io.EOF {
			return nil, nil
		} else if err != nil {
			return err, nil
		}
	}
}

func closeWrite(w io.Writer) error {
	if half, ok := w.(interface{ CloseWrite() error }); ok {
		return half.CloseWrite()
	}
	return errors.ErrUnsupported
}

// bareConn returns the connection under any wrappers, such as TLS.
func bareConn(conn net.Conn) net.Conn {
	for {
		wrapper, ok := conn.(interface{ NetConn() net.Conn })
		if !ok {
			return conn
		}
		conn = wrapper.NetConn()
	}
}

// reset closes conn so that the peer reads an error, and not the end of the data.
func reset(conn net.Conn) {
	conn = bareConn(conn)
	if tcp, ok := conn.(*net.TCPConn); ok {
		_ = tcp.SetLinger(0) // failing that, an ordinary close is the best there is
	}
	conn.Close()
}
