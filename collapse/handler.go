package collapse

import (
	"errors"
	"net/http"
)

// Handler is middleware that collapses concurrent requests for one object into
// one call of Next.
//
// For a request that leads a flight, Next runs in a goroutine of its own and
// may outlive that request, so it must not rely on context values that are
// recycled when a request ends. Any other request is passed straight to Next.
//
// In a flight, Next's ResponseWriter starts with the header fields that outer
// middleware set for the leader. It supports trailers, [http.CloseNotifier] and
// all of [http.ResponseController]. Next's header changes, writes, flushes and
// write deadlines are repeated for each client at that client's own pace.
// Informational responses, Push and Hijack reach only the leader. Push and Hijack
// work only until Next has flushed or written 2 KiB.
//
// The Handler decides whether a response may be shared once Next has flushed,
// returned or written 2 KiB. It looks at the header that the leader's
// ResponseWriter has at that moment. It cannot see fields that outer middleware
// adds later, or hides as [http.TimeoutHandler] does. Middleware that holds back
// the body therefore belongs outside any that sets cookies, or inside the
// Handler.
//
// If Next panics during a flight, the panic is logged as [http.Server] would log
// it, and the response to every client is aborted with [http.ErrAbortHandler].
// Middleware that recovers therefore belongs inside Next. If the leader is the
// flight's only client, the original panic is raised again in its request, as it
// would be without the Handler.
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
	c := newClient(h, w)
	resp, err := h.group.do(withoutEmptyBody(r), c)
	if err == nil {
		err = c.replay(resp, r.Method == http.MethodHead)
	} else if c.started && r.Context().Err() != nil {
		// The fetch may go on for followers, and whether they may share it depends
		// on this request's header. Some outer middleware completes that header only
		// on a Write.
		_, _ = w.Write(nil)
	}
	switch {
	case err == nil:
	case errors.Is(err, errAlone):
		h.serveAlone(w, r)
	default:
		c.fail(err, r)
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
	watcher := &writeWatcher{ResponseWriter: w, ctx: r.Context(), group: &h.group, req: &http.Request{Host: r.Host, URL: &url}}
	defer watcher.report()
	h.next().ServeHTTP(watcher, r)
}
