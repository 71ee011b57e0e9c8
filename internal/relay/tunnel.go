package relay

import (
	"bufio"
	"cmp"
	"context"
	"io"
	"net"
	"net/http"
	"sync"

	"github.com/cachetier/cachetier/internal/upstream"
)

// A Hijacked is a client's connection that no longer speaks HTTP.
type Hijacked struct {
	conn     net.Conn
	buffered *bufio.ReadWriter // holds what the client sent without waiting for an answer
}

// Hijack takes over the connection of w.
func Hijack(w http.ResponseWriter) (Hijacked, error) {
	conn, buffered, err := http.NewResponseController(w).Hijack()
	return Hijacked{conn, buffered}, err
}

// Join sends the client head, and then copies both ways until both have ended or
// ctx does. It closes both connections.
func (c Hijacked) Join(ctx context.Context, head []byte, server io.ReadWriteCloser) error {
	closeBoth := func() {
		c.conn.Close()
		server.Close()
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
			once.Do(func() { first = err })
		}
		// After a failed write, what that peer had sent is still on its way back.
		if readErr != nil || writeErr == nil && upstream.CloseWrite(to) != nil {
			once.Do(func() {}) // errors that the close provokes are no news
			closeBoth()
		}
	}
	var up sync.WaitGroup
	up.Go(func() {
		early := io.LimitReader(c.buffered, int64(c.buffered.Reader.Buffered()))
		relay(server, io.MultiReader(early, c.conn))
	})
	relay(c.conn, server)
	up.Wait()
	return first
}

// JoinStream relays a tunnel that is one stream of an HTTP/2 connection. A
// handler cannot end its half alone, so the tunnel ends when the server's does.
func JoinStream(w http.ResponseWriter, r *http.Request, server net.Conn) error {
	defer context.AfterFunc(r.Context(), func() { server.Close() })()
	w.WriteHeader(http.StatusOK)
	if err := Flush(w); err != nil {
		return err
	}
	go func() { // ends with the stream, when the handler returns
		if readErr, writeErr := pipe(server, r.Body); readErr != nil || writeErr == nil && upstream.CloseWrite(server) != nil {
			server.Close()
		}
	}()
	return CopyBody(w, server, -1)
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
