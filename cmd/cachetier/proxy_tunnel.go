package main

import (
	"bytes"
	"context"
	"io"
	"net"
	"net/http"
	"sync"
	"time"
)

// relay serves a CONNECT.
func (p *proxy) relay(w http.ResponseWriter, r *http.Request) {
	upstream, err := p.transport.Connect(r)
	if err != nil {
		p.fail(w, r, err)
		return
	}
	defer upstream.Close()
	client, buffered, err := http.NewResponseController(w).Hijack()
	if err != nil {
		p.fail(w, r, err)
		return
	}
	defer client.Close()
	closeBoth := func() {
		client.Close()
		upstream.Close()
	}
	defer context.AfterFunc(r.Context(), closeBoth)()

	// Reading on through the server's buffer would cancel the context at the
	// client's half close.
	early, _ := buffered.Peek(buffered.Reader.Buffered())
	if client.SetDeadline(time.Time{}) != nil {
		return
	}
	if _, err := io.WriteString(client, "HTTP/1.1 200 Connection established\r\n\r\n"); err != nil {
		return
	}
	pipe := func(to net.Conn, from io.Reader) {
		_, err := io.Copy(to, from)
		if half, ok := to.(interface{ CloseWrite() error }); err != nil || !ok || half.CloseWrite() != nil {
			closeBoth()
		}
	}
	var up sync.WaitGroup
	up.Go(func() { pipe(upstream, io.MultiReader(bytes.NewReader(early), client)) })
	pipe(client, upstream)
	up.Wait()
}
