package collapse

import (
	"bufio"
	"errors"
	"net"
	"net/http"
)

// Handler is middleware that collapses concurrent requests for one object into
// one call of Next.
//
// For a request that leads a flight, Next runs in a goroutine of its own and
// may outlive that request, so it must not rely on context values that are
// recycled when a request ends. Its ResponseWriter starts with an empty header
// and supports trailers and all of [http.ResponseController]. Flushes and write
// deadlines apply to every client. Informational responses and Hijack reach
// only the leader. Any other request is passed straight to Next.
//
// If Next panics during a flight, the panic is logged as [http.Server] would
// log it, and the response to every client is aborted with
// [http.ErrAbortHandler]. Middleware that recovers belongs inside Next.
//
// A Handler is safe for concurrent use, and must not be copied or changed
// after first use.
type Handler struct {
	// Next makes the responses. If nil, http.DefaultServeMux is used.
	Next http.Handler

	Options

	group group
}

// ServeHTTP implements [http.Handler].
//
// A follower's response has an Age field. A request that stops waiting for
// headers, through its context or [Options.FailOnTimeout], gets status 504.
func (h *Handler) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	h.group.init(&h.Options)
	resp, err := h.group.do(withoutEmptyBody(r), &handlerFetcher{h.next(), w})
	switch {
	case err == nil:
		relay(w, resp)
	case errors.Is(err, errAlone):
		h.serveAlone(w, r)
	case errors.Is(err, errHandlerAborted):
		panic(http.ErrAbortHandler)
	case errors.Is(err, ErrTimeout), r.Context().Err() != nil:
		http.Error(w, http.StatusText(http.StatusGatewayTimeout), http.StatusGatewayTimeout)
	default: // Options.Shareable panicked
		panic(err)
	}
}

// Stats returns the Handler's counters. It may be called at any time.
func (h *Handler) Stats() Stats { return h.group.snapshot() }

func (h *Handler) next() http.Handler {
	if h.Next == nil {
		return http.DefaultServeMux
	}
	return h.Next
}

// withoutEmptyBody gives NoBody to a request that a server read without a body.
// Over HTTP/2, or behind other middleware, it has some other empty Body.
func withoutEmptyBody(r *http.Request) *http.Request {
	if r.ContentLength != 0 || r.Body == nil || r.Body == http.NoBody || r.RequestURI == "" {
		return r
	}
	r = r.WithContext(r.Context())
	r.Body = http.NoBody
	return r
}

func (h *Handler) serveAlone(w http.ResponseWriter, r *http.Request) {
	if !isWrite(r) {
		h.next().ServeHTTP(w, r)
		return
	}
	url := *r.URL // Next may rewrite it
	watcher := &writeWatcher{ResponseWriter: w, group: &h.group, req: &http.Request{Host: r.Host, URL: &url}}
	defer watcher.report()
	h.next().ServeHTTP(watcher, r)
}

// A writeWatcher reports an unsafe request to the group before the client can
// learn that it succeeded, which may be before the handler returns.
type writeWatcher struct {
	http.ResponseWriter
	group  *group
	req    *http.Request
	status int
}

func (w *writeWatcher) report() {
	if w.status < 400 {
		w.group.wrote(w.req, w.Header())
	}
}

func (w *writeWatcher) WriteHeader(status int) {
	if w.status == 0 && status >= 200 {
		w.status = status
		w.report()
	}
	w.ResponseWriter.WriteHeader(status)
}

func (w *writeWatcher) Write(p []byte) (int, error) {
	if w.status == 0 {
		w.status = http.StatusOK
		w.report()
	}
	return w.ResponseWriter.Write(p)
}

func (w *writeWatcher) FlushError() error {
	w.report()
	return http.NewResponseController(w.ResponseWriter).Flush()
}

func (w *writeWatcher) Flush() { _ = w.FlushError() }

func (w *writeWatcher) Hijack() (net.Conn, *bufio.ReadWriter, error) {
	w.report()
	return http.NewResponseController(w.ResponseWriter).Hijack()
}

func (w *writeWatcher) Unwrap() http.ResponseWriter { return w.ResponseWriter }
