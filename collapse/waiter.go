package collapse

import (
	"context"
	"net/http"
	"slices"
	"strconv"
	"time"

	"github.com/cachetier/cachetier/internal/cachecontrol"
)

// A waiter is a request on its way to a response.
type waiter struct {
	req        *http.Request
	header     http.Header // req's, canonical
	directives cachecontrol.Directives
	source     fetcher
	gate       gate
	settled    chan struct{}

	// Guarded by group.mu until settled is closed.
	key      key
	splits   int
	avoidGET bool      // a HEAD that has tired of waiting on a GET
	flight   *flight   // the one it waits on, if any
	index    int       // in flight.waiters
	since    time.Time // when it began to wait on flight
	led      *flight   // the one it started, if any
	answer   *flight
	age      time.Duration // of the answer
	err      error

	// Held here to save allocations.
	resp http.Response
	body reader
}

// newWaiter returns nil if req must go alone.
func (g *group) newWaiter(req *http.Request, source fetcher) *waiter {
	h := canonical(req.Header)
	d := directivesOf(h)
	if ctx := req.Context(); !g.opt.collapsible(req, h, &d) || ctx.Err() != nil || ctx.Value(insideKey{g}) != nil {
		return nil
	}
	k, ok := g.opt.keyFor(req, h)
	if !ok {
		return nil
	}
	return &waiter{req: req, header: h, directives: d, source: source, key: k, settled: make(chan struct{})}
}

func (w *waiter) wake() { close(w.settled) }

func (w *waiter) following() bool { return w.flight != nil && w.led == nil }

// wait blocks until w is settled or its context is done.
func (g *group) wait(w *waiter, following bool) (*http.Response, error) {
	var overdue <-chan time.Time
	if patience := g.opt.patience(); following && patience > 0 {
		overdue = time.After(patience)
	}
	ctx := w.req.Context()
	for {
		select {
		case <-w.settled:
			return w.result()
		case <-overdue:
			overdue = time.After(g.overdue(w))
		case <-ctx.Done():
			g.leave(w, context.Cause(ctx))
			return w.result()
		}
	}
}

// leave settles w with err, unless it has been settled meanwhile.
func (g *group) leave(w *waiter, err error) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if w.flight != nil {
		g.withdraw(w)
		g.settle(w, err)
	}
}

// overdue acts if w has followed one flight for too long, and returns when to
// ask again: w may have been moved to another flight, or may yet be.
func (g *group) overdue(w *waiter) time.Duration {
	g.mu.Lock()
	defer g.mu.Unlock()
	now, patience, f := time.Now(), g.opt.patience(), w.flight
	if !w.following() {
		return patience
	}
	switch waited := now.Sub(w.since); {
	case waited < patience:
		return patience - waited
	case g.opt.FailOnTimeout:
		g.stats.Timeouts++
		g.withdraw(w)
		g.settle(w, ErrTimeout)
	case w.key.head != f.key.head: // its fetch would be no use to the GETs
		g.withdraw(w)
		w.avoidGET = true
		g.place(w, now)
	case f.twin == nil:
		g.stats.Backups++
		f.remove(w)
		backup := g.launch(w, now)
		f.twin, backup.twin = backup, f
	}
	if w.flight == nil {
		w.wake()
	}
	return patience
}

// result builds the outcome of a settled waiter. Nothing in it that a caller
// may change is shared with another caller.
func (w *waiter) result() (*http.Response, error) {
	f := w.answer
	if w.err != nil || w.led != f || !f.hasBody() {
		w.gate.close()
	}
	if w.err != nil {
		return nil, w.err
	}
	resp := &w.resp
	*resp = f.resp
	resp.Request = w.responseRequest()
	if f.policy.shareable {
		resp.Header = resp.Header.Clone()
		resp.TransferEncoding = slices.Clone(resp.TransferEncoding)
	}
	resp.Trailer = resp.Trailer.Clone()
	if w.led != f {
		w.adaptForFollower(resp)
	}
	if w.body.buffer != nil {
		resp.Body = w.body.start(w)
	}
	return resp, nil
}

func (w *waiter) adaptForFollower(resp *http.Response) {
	resp.Close = false
	resp.Header = canonical(resp.Header)
	removeHopByHop(resp.Header)
	resp.Header["Age"] = []string{strconv.FormatInt(int64(w.age/time.Second), 10)}
}

// responseRequest returns the Request for w's response.
func (w *waiter) responseRequest() *http.Request {
	f, req := w.answer, w.req
	returned := f.resp.Request
	if w.led == f {
		if returned == &f.req {
			return req
		}
		req = returned
	}
	ctx := &responseContext{Context: w.req.Context(), sent: f.req.Context(), returned: returned.Context()}
	if w.led != f || Shared(f.body.source) {
		ctx.shared = &w.resp
	}
	return req.WithContext(ctx)
}

// setTrailer copies the trailer of the fetch to w's response. It comes too
// late to refuse a follower, so a cookie in it is withheld instead.
func (w *waiter) setTrailer(trailer http.Header) {
	for name, values := range trailer {
		if w.led != w.answer && http.CanonicalHeaderKey(name) == "Set-Cookie" {
			continue
		}
		if w.resp.Trailer == nil {
			w.resp.Trailer = http.Header{}
		}
		w.resp.Trailer[name] = slices.Clone(values)
	}
}
