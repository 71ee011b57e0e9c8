package collapse

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"log"
	"maps"
	"net"
	"net/http"
	"runtime/debug"
	"strings"
	"sync/atomic"
	"time"
)

// holdBack is how much a handler can write before its response is streamed.
// As in net/http, a short one can so be given a Content-Length.
const holdBack = 2 << 10

var (
	errHandlerAborted = errors.New("collapse: handler aborted")
	errCannotHijack   = errors.New("collapse: cannot hijack once the response has begun or its client has left")
)

// A handlerFetcher fetches by running a handler on behalf of one client.
type handlerFetcher struct {
	next   http.Handler
	client http.ResponseWriter
}

func (h *handlerFetcher) fetch(req *http.Request, leader *gate) (*http.Response, error) {
	ctx := req.Context()
	rec := &recorder{header: http.Header{}, client: h.client, gate: leader, ready: make(chan struct{})}
	rec.resp.Request = req.WithContext(context.WithValue(ctx, recorderKey{}, rec))
	pr, pw := io.Pipe()
	rec.pipe, rec.resp.Body = pw, &recordedBody{pr, rec}
	rec.buf = bufio.NewWriterSize(recorderSink{rec}, holdBack)
	// Free both ends of the pipe even if the handler ignores its context.
	context.AfterFunc(ctx, func() { pw.CloseWithError(ctx.Err()) })

	// Handlers do change requests, and followers are compared with this one.
	go rec.run(h.next, req.Clone(ctx))
	<-rec.ready
	if !rec.committed {
		return nil, errHandlerAborted
	}
	return &rec.resp, nil
}

// recorderKey finds the recorder in the context of its response's Request.
type recorderKey struct{}

// A recorder is the ResponseWriter of a flight. It turns what a handler writes
// into a Response whose body streams.
type recorder struct {
	client http.ResponseWriter // the leader's; use only through gate
	gate   *gate

	// For the handler's goroutine.
	header   http.Header
	buf      *bufio.Writer
	pipe     *io.PipeWriter
	declared []string // trailer names
	finished bool

	// Fixed once ready is closed.
	ready     chan struct{}
	resp      http.Response
	committed bool
	hijacked  bool

	trailer       http.Header // fixed once pipe is closed cleanly
	writeDeadline atomic.Pointer[time.Time]
}

func (r *recorder) run(next http.Handler, req *http.Request) {
	defer func() {
		if v := recover(); v != nil && v != http.ErrAbortHandler { //nolint:errorlint // as net/http compares it
			logPanic(req.Context(), v)
		}
		if !r.committed {
			close(r.ready)
		}
		r.pipe.CloseWithError(errHandlerAborted) // unless closed already
	}()
	next.ServeHTTP(r, req)
	r.finished = true
	r.begin()
	r.trailer = r.collectTrailer()
	if r.hijacked || r.FlushError() == nil {
		r.pipe.Close()
	}
}

// logPanic reports a panic where the server would have.
func logPanic(ctx context.Context, v any) {
	logf := log.Printf
	if srv, ok := ctx.Value(http.ServerContextKey).(*http.Server); ok && srv.ErrorLog != nil {
		logf = srv.ErrorLog.Printf
	}
	logf("collapse: panic in handler: %q\n%s", fmt.Sprint(v), debug.Stack())
}

func (r *recorder) Header() http.Header { return r.header }

func (r *recorder) WriteHeader(status int) {
	switch {
	case r.resp.StatusCode != 0:
	case status < 100 || status > 999:
		panic(fmt.Sprintf("invalid WriteHeader code %d", status)) // as the server's own writer does
	case status < 200 && status != http.StatusSwitchingProtocols:
		r.gate.do(func() { r.inform(status) })
	default:
		r.resp.StatusCode, r.resp.Header = status, r.header.Clone()
		r.declared = fieldNames(r.header["Trailer"])
	}
}

// inform sends the leader a 1xx response, leaving its header as it was.
func (r *recorder) inform(status int) {
	h := r.client.Header()
	saved := maps.Clone(h)
	maps.Copy(h, r.header)
	r.client.WriteHeader(status)
	clear(h)
	maps.Copy(h, saved)
}

// begin fixes the status and header, if the handler has not.
func (r *recorder) begin() { r.WriteHeader(http.StatusOK) }

func (r *recorder) Write(p []byte) (int, error) {
	r.begin()
	switch status := r.resp.StatusCode; {
	case r.hijacked:
		return 0, http.ErrHijacked
	case len(p) > 0 && (status < 200 || status == http.StatusNoContent || status == http.StatusNotModified):
		return 0, http.ErrBodyNotAllowed
	}
	return r.buf.Write(p)
}

func (r *recorder) Flush() { _ = r.FlushError() }

func (r *recorder) FlushError() error {
	r.begin()
	if err := r.buf.Flush(); err != nil {
		return err
	}
	r.commit(nil)
	return r.resp.Request.Context().Err()
}

// commit publishes the response, whose body starts with p. Its ContentLength
// is known only if the handler has returned and has no trailer to send.
func (r *recorder) commit(p []byte) {
	if r.committed {
		return
	}
	h := r.resp.Header
	r.resp.ContentLength = -1
	if r.finished && len(r.trailer) == 0 {
		r.resp.ContentLength = int64(len(p))
	}
	// The header may be flushed ahead of p, too soon for the server to sniff.
	if _, typed := h["Content-Type"]; !typed && len(p) > 0 && first(h, "Content-Encoding") == "" {
		h.Set("Content-Type", http.DetectContentType(p))
	}
	maps.DeleteFunc(h, func(name string, _ []string) bool { return strings.HasPrefix(name, http.TrailerPrefix) })
	r.committed = true
	close(r.ready)
}

// collectTrailer returns the trailer fields, both declared and prefixed.
func (r *recorder) collectTrailer() http.Header {
	trailer := http.Header{}
	for _, name := range r.declared {
		if values := r.header[name]; len(values) > 0 {
			trailer[name] = values
		}
	}
	for name, values := range r.header {
		if name, ok := strings.CutPrefix(name, http.TrailerPrefix); ok {
			trailer[http.CanonicalHeaderKey(name)] = values
		}
	}
	return trailer
}

// Hijack gives the handler the leader's connection. The followers see a 101,
// which is never shared, and go alone.
func (r *recorder) Hijack() (conn net.Conn, rw *bufio.ReadWriter, err error) {
	err = errCannotHijack
	if r.committed || r.buf.Buffered() > 0 {
		return nil, nil, err
	}
	r.gate.do(func() {
		if r.resp.StatusCode == http.StatusSwitchingProtocols {
			r.inform(r.resp.StatusCode)
		}
		conn, rw, err = http.NewResponseController(r.client).Hijack()
	})
	if err == nil {
		r.hijacked = true
		r.resp.StatusCode, r.resp.Header = http.StatusSwitchingProtocols, http.Header{}
		r.commit(nil)
	}
	return conn, rw, err
}

func (r *recorder) SetWriteDeadline(t time.Time) error {
	r.writeDeadline.Store(&t)
	return r.control(func(c *http.ResponseController) error { return c.SetWriteDeadline(t) })
}

func (r *recorder) SetReadDeadline(t time.Time) error {
	return r.control(func(c *http.ResponseController) error { return c.SetReadDeadline(t) })
}

// EnableFullDuplex has nothing to do, since the request has no body.
func (r *recorder) EnableFullDuplex() error { return nil }

// control applies f to the leader's connection, if the leader is still there.
func (r *recorder) control(f func(*http.ResponseController) error) (err error) {
	r.gate.do(func() { err = f(http.NewResponseController(r.client)) })
	return err
}

// A recorderSink takes what the recorder no longer holds back.
type recorderSink struct{ rec *recorder }

func (s recorderSink) Write(p []byte) (int, error) {
	s.rec.commit(p)
	return s.rec.pipe.Write(p)
}

// A recordedBody sets the response's Trailer at EOF, as net/http's bodies do.
type recordedBody struct {
	*io.PipeReader
	rec *recorder
}

func (b *recordedBody) Read(p []byte) (int, error) {
	n, err := b.PipeReader.Read(p)
	if errors.Is(err, io.EOF) {
		b.rec.resp.Trailer = b.rec.trailer
	}
	return n, err
}
