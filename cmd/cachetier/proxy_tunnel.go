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

// relay serves a CONNECT, until it ends or work does. The request's own context
// will not do: a client's half close cancels it.
func (p *proxy) relay(work context.Context, w http.ResponseWriter, r *http.Request) {
	ctx, cancel := context.WithCancel(context.WithoutCancel(r.Context()))
	defer cancel()
	defer context.AfterFunc(work, cancel)()
	upstream, err := p.transport.Connect(r.WithContext(ctx))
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
	defer context.AfterFunc(ctx, closeBoth)()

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
