package proxy

import (
	"bufio"
	"cmp"
	"context"
	"errors"
	"net"
	"net/http"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cachetier/cachetier/internal/sendqueue"
	"github.com/cachetier/cachetier/internal/upstream"
)

// An exchange is the client's side of one request. As the ResponseWriter of all
// that follows, it keeps to what the client's version of HTTP allows, bounds
// each wait, and counts what passes.
type exchange struct {
	h        *Handler
	w        http.ResponseWriter
	request  *http.Request // as the server made it
	upload   *upload       // nil if there is no body
	watchdog watchdog
	cancel   context.CancelCauseFunc

	status         atomic.Int32 // 0 until the final response begins
	received, sent atomic.Int64
	hijacked       atomic.Pointer[watchedConn]
	unlink         func() bool // stops a tunnel from following the request's context

	mu       sync.Mutex // Middleware may record from a goroutine of its own
	response *http.Response
	err      error
}

// An exchangeKey finds a Handler's exchange in a context, if it has a Done hook.
type exchangeKey struct{ h *Handler }

// begin returns the exchange for r, and the request to serve in r's place.
func (h *Handler) begin(w http.ResponseWriter, r *http.Request) (*exchange, *http.Request) {
	x := &exchange{h: h, w: w, request: r}
	ctx := r.Context()
	if x.isHTTP1Connect() {
		// The server cancels this if the client closes its half early, which in a
		// tunnel is not leaving. See Hijack.
		ctx = context.WithoutCancel(ctx)
	}
	if h.choosesOrigin() {
		ctx = withPristineURL(ctx, r)
	}
	if h.Done != nil {
		ctx = context.WithValue(ctx, exchangeKey{h}, x)
	}
	ctx, x.cancel = context.WithCancelCause(ctx)
	r = r.WithContext(upstream.WithoutCompression(ctx))
	if r.ContentLength != 0 && r.Body != nil {
		x.upload = &upload{x: x, body: r.Body}
		r.Body = x.upload
		// Otherwise an HTTP/1 server drops the rest once the response has begun.
		_ = x.controller().EnableFullDuplex()
	}
	x.watchdog.start(h.IdleTimeout, h.ResponseHeaderTimeout, x.expire)
	return x, r
}

func (x *exchange) controller() *http.ResponseController { return http.NewResponseController(x.w) }

func (x *exchange) isHTTP1Connect() bool {
	return x.request.Method == http.MethodConnect && x.request.ProtoMajor == 1
}

// expire interrupts whatever the exchange is waiting for.
func (x *exchange) expire(timeout timeoutError) {
	var cause error = timeout
	responding := x.status.Load() != 0
	if !responding && x.upload.isWaiting() {
		cause = uploadError{timeout}
	}
	x.note(nil, cause)
	x.cancel(cause)
	if conn := x.hijacked.Load(); conn != nil {
		bareConn(conn).Close()
		return
	}
	deadline := longAgo
	if !responding {
		deadline = time.Now().Add(x.watchdog.idle) // time to say what went wrong
	}
	// Without deadlines, the canceled context still frees all that is upstream.
	_ = x.controller().SetWriteDeadline(deadline)
	if x.upload.isUnfinished() {
		_ = x.controller().SetReadDeadline(longAgo)
	}
}

var longAgo = time.Unix(1, 0)

// end bounds what the server has still to do, and reports the result.
func (x *exchange) end(r *http.Request) {
	x.watchdog.stop()
	expired := errors.Is(context.Cause(r.Context()), errIdle)
	x.cancel(nil)
	if x.unlink != nil {
		x.unlink()
	}
	if x.hijacked.Load() == nil {
		x.upload.abandon()
		// The server has yet to write what is in its buffer.
		server, _ := r.Context().Value(http.ServerContextKey).(*http.Server)
		if !expired && server != nil && server.WriteTimeout <= 0 {
			_ = x.controller().SetWriteDeadline(time.Now().Add(x.watchdog.idle))
		}
	}
	if x.h.Done == nil {
		return
	}
	x.mu.Lock()
	result := Result{
		Status:   cmp.Or(int(x.status.Load()), http.StatusOK),
		Received: x.received.Load(), Sent: x.sent.Load(), Elapsed: time.Since(x.watchdog.began),
		Response: x.response, Err: x.err,
	}
	x.mu.Unlock()
	x.h.Done(x.request, result)
}

// record keeps a response or an error for the Done hook.
func (h *Handler) record(r *http.Request, resp *http.Response, err error) {
	if h.Done == nil {
		return
	}
	if x, ok := r.Context().Value(exchangeKey{h}).(*exchange); ok {
		x.note(resp, err)
	}
}

func (x *exchange) note(resp *http.Response, err error) {
	x.mu.Lock()
	defer x.mu.Unlock()
	x.response = cmp.Or(resp, x.response)
	if x.err == nil {
		x.err = err
	}
}

func (x *exchange) Unwrap() http.ResponseWriter { return x.w }

func (x *exchange) Header() http.Header { return x.w.Header() }

func (x *exchange) WriteHeader(status int) {
	if status < http.StatusOK && status != http.StatusSwitchingProtocols {
		x.writeInterim(status)
		return
	}
	x.respond(status)
	header := x.w.Header()
	if _, ok := header["Content-Type"]; !ok {
		header["Content-Type"] = nil // if the origin names none, do not guess one
	}
	// What follows a refused CONNECT was meant for the tunnel, and what follows an
	// unread upload is the rest of it. Neither is a request.
	if x.request.ProtoMajor == 1 && (x.isHTTP1Connect() || x.upload.isUnfinished()) {
		header["Connection"] = []string{"close"}
	}
	x.w.WriteHeader(status)
}

// respond notes the final status. From then on the idle timeout applies.
func (x *exchange) respond(status int) {
	if x.status.CompareAndSwap(0, int32(status)) {
		x.watchdog.beginTransfer()
	}
}

func (x *exchange) writeInterim(status int) {
	if !x.request.ProtoAtLeast(1, 1) {
		return // RFC 9110, section 15.2
	}
	x.watchdog.beginTransfer()
	defer x.watchdog.endTransfer()
	if x.upload != nil {
		x.upload.writeInterim(status)
		return
	}
	x.w.WriteHeader(status)
}

func (x *exchange) Write(p []byte) (int, error) {
	if x.status.Load() == 0 {
		x.WriteHeader(http.StatusOK)
	}
	x.watchdog.progress()
	n, err := x.w.Write(p)
	x.watchdog.progress()
	x.sent.Add(int64(n))
	return n, err
}

func (x *exchange) Flush() { _ = x.FlushError() }

func (x *exchange) FlushError() error {
	if x.status.Load() == 0 {
		x.WriteHeader(http.StatusOK)
	}
	defer x.watchdog.progress()
	return x.controller().Flush()
}

func (x *exchange) Hijack() (net.Conn, *bufio.ReadWriter, error) {
	if !x.isHTTP1Connect() && x.status.Load() == 0 && x.upload.isUnfinished() {
		return nil, nil, errors.New("proxy: cannot switch protocols in the middle of an upload")
	}
	conn, buffered, err := x.controller().Hijack()
	if err != nil {
		return nil, nil, err
	}
	status := http.StatusSwitchingProtocols
	if x.isHTTP1Connect() {
		status = http.StatusOK
		// The server no longer reads, so from now on a cancellation is the program's.
		if ctx := x.request.Context(); !errors.Is(ctx.Err(), context.Canceled) {
			x.unlink = context.AfterFunc(ctx, func() { x.cancel(context.Cause(ctx)) })
		}
	}
	sendqueue.Shorten(bareConn(conn))
	watched := &watchedConn{conn, x}
	x.received.Add(int64(buffered.Reader.Buffered()))
	x.hijacked.Store(watched)
	x.respond(status)
	return watched, buffered, nil
}

// A watchedConn is a hijacked connection whose traffic counts as progress.
type watchedConn struct {
	net.Conn
	x *exchange
}

func (c *watchedConn) Read(p []byte) (int, error) {
	n, err := c.Conn.Read(p)
	c.x.watchdog.progress()
	c.x.received.Add(int64(n))
	return n, err
}

func (c *watchedConn) Write(p []byte) (int, error) {
	c.x.watchdog.progress()
	n, err := c.Conn.Write(p)
	c.x.watchdog.progress()
	c.x.sent.Add(int64(n))
	return n, err
}

func (c *watchedConn) CloseWrite() error { return closeWrite(c.Conn) }

func (c *watchedConn) NetConn() net.Conn { return c.Conn }
