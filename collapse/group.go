package collapse

import (
	"errors"
	"net/http"
	"sync"
	"time"
)

// maxSplits is how often a request is sorted into a narrower variant before it
// goes alone. It keeps a crowd from becoming a queue.
const maxSplits = 2

// errAlone tells the caller of group.do to pass the request on itself.
var errAlone = errors.New("collapse: request must go alone")

// A fetcher makes the fetch that a flight shares. It may touch what belongs to
// the leader only through the gate.
type fetcher interface {
	fetch(req *http.Request, leader *gate) (*http.Response, error)
}

// A group is the core of Transport and Handler: it decides which request waits
// for which fetch. Its mutex guards that alone, is taken before a buffer's, and
// is never held while the caller's code runs.
type group struct {
	once     sync.Once
	opt      Options
	harmless fieldSet
	store    store

	mu       sync.Mutex
	flights  map[key]*flight
	refusals refusals
	writes   writes
	stats    Stats
}

func (g *group) init(opt *Options) {
	g.once.Do(func() {
		g.opt = opt.withDefaults()
		g.harmless = g.opt.harmless()
		g.store.opt = &g.opt
		g.flights = map[key]*flight{}
	})
}

func (g *group) snapshot() Stats {
	g.mu.Lock()
	defer g.mu.Unlock()
	s := g.stats
	s.Memory, s.Disk = g.store.memory.Load(), g.store.disk.Load()
	return s
}

// do returns req's response from a flight, which source fetches if req has to
// lead it, or errAlone.
func (g *group) do(req *http.Request, source fetcher) (*http.Response, error) {
	w, now := g.newWaiter(req, source), time.Now()
	g.mu.Lock()
	g.stats.Requests++
	if w == nil {
		g.stats.Alone++
		g.mu.Unlock()
		return nil, errAlone
	}
	g.stats.Waiting++
	g.place(w, now)
	following := w.following()
	if w.flight == nil {
		w.wake()
	}
	g.mu.Unlock()
	return g.wait(w, following)
}

// The remaining methods in this file need g.mu held.

// place settles w or leaves it waiting on a flight.
func (g *group) place(w *waiter, now time.Time) {
	f := g.find(w, now)
	switch {
	case f == nil:
		if s, ok := g.refusals.find(w.key, now); ok {
			g.divert(w, s, now)
		} else {
			g.flights[w.key] = g.launch(w, now)
		}
	case !f.answered:
		f.add(w, now)
	case !g.admits(f, w, now):
		g.refuse(f, w, now)
	case !g.give(f, w, now):
		g.unlist(f) // the start of its body is gone
		g.place(w, now)
	}
}

// find returns a flight that w may join, or nil.
func (g *group) find(w *waiter, now time.Time) *flight {
	if w.key.head && !w.avoidGET {
		if f := g.flights[key{name: w.key.name}]; g.joinable(f, w, now) {
			return f
		}
	}
	if f := g.flights[w.key]; g.joinable(f, w, now) {
		return f
	}
	return nil
}

func (g *group) joinable(f *flight, w *waiter, now time.Time) bool {
	if f == nil {
		return false
	}
	age := now.Sub(f.start)
	if age > g.opt.MaxFlightAge || f.answered && !f.policy.fresh(age) {
		return false
	}
	// With the caller's own key function, the two URLs can differ.
	return !g.writes.since(f.writes, w.req) && !g.writes.since(f.writes, &f.req)
}

func (g *group) unlist(f *flight) {
	if g.flights[f.key] == f {
		delete(g.flights, f.key)
	}
}

// admits reports whether w may have f's answer.
func (g *group) admits(f *flight, w *waiter, now time.Time) bool {
	if w.led == f {
		return true
	}
	return f.policy.shareable && g.resembles(f, w) && f.policy.satisfies(&w.directives, now.Sub(f.start))
}

// resembles reports whether w is enough like f's leader.
func (g *group) resembles(f *flight, w *waiter) bool {
	s := f.policy.vary
	if s.none() {
		return true
	}
	if f.variant == "" {
		f.variant = s.variant(&f.req, f.header, g.harmless)
	}
	return f.variant == s.variant(w.req, w.header, g.harmless)
}

// give settles w with f's answer, unless it is too late to read the body.
func (g *group) give(f *flight, w *waiter, now time.Time) bool {
	if f.hasBody() && w.key.head == f.key.head && !f.body.open(&w.body) {
		return false
	}
	if w.led != f {
		g.stats.Shared++
	}
	w.answer, w.age = f, f.policy.age+now.Sub(f.start)
	g.settle(w, f.err)
	return true
}

// refuse sends on a follower that may not have f's answer.
func (g *group) refuse(f *flight, w *waiter, now time.Time) {
	g.stats.Refused++
	var s variance
	if !f.policy.shareable || !g.resembles(f, w) { // else the objection is w's own
		s = f.policy.vary
		g.refusals.add(w.key, refusal{s, now.Add(g.opt.RememberFor)}, now)
	}
	g.divert(w, s, now)
}

// divert places w among those of its own variant, or sends it alone.
func (g *group) divert(w *waiter, s variance, now time.Time) {
	if s.none() || w.splits == maxSplits {
		g.stats.Alone++
		g.settle(w, errAlone)
		return
	}
	w.splits++
	w.key.name += s.variant(w.req, w.header, g.harmless)
	g.place(w, now)
}

// settle ends w's wait. The caller wakes it.
func (g *group) settle(w *waiter, err error) {
	g.stats.Waiting--
	w.err = err
}

// distribute deals with everyone waiting for f, which has just been answered.
// Doing it in one go under the lock is what makes one fetch for each variant:
// no new flight can finish before all its followers are on it.
func (g *group) distribute(f *flight, now time.Time) {
	f.answered = true
	if f.twin != nil {
		g.absorbTwin(f, now)
	}
	if !f.policy.latecomers || !f.hasBody() {
		g.unlist(f)
	}
	waiters := f.waiters
	f.waiters = nil
	for _, w := range waiters {
		w.flight = nil
		if !g.admits(f, w, now) || !g.give(f, w, now) {
			g.refuse(f, w, now)
		}
	}
	// Only now, or an early reader could close the body on those yet to open it.
	for _, w := range waiters {
		if w.flight == nil {
			w.wake()
		}
	}
}

// absorbTwin moves to f, which answered first, those waiting on its twin. The
// twin's leader keeps its own fetch unless f has a good response for it.
func (g *group) absorbTwin(f *flight, now time.Time) {
	twin := f.twin
	f.twin, twin.twin = nil, nil
	if g.flights[f.key] == twin {
		g.flights[f.key] = f
	}
	failed := f.err != nil || f.resp.StatusCode >= 500
	for i := len(twin.waiters) - 1; i >= 0; i-- {
		if w := twin.waiters[i]; w.led != twin || !failed && g.admits(f, w, now) {
			twin.remove(w)
			f.add(w, now)
		}
	}
	g.cancelIfDeserted(twin)
}

// withdraw takes w off its flight.
func (g *group) withdraw(w *waiter) {
	f := w.flight
	f.remove(w)
	g.cancelIfDeserted(f)
}

// cancelIfDeserted ends an unanswered flight that nobody waits for. It is
// unlisted under the same lock, so nobody can join it as it dies.
func (g *group) cancelIfDeserted(f *flight) {
	twin := f.twin
	if len(f.waiters) > 0 || twin != nil && len(twin.waiters) > 0 {
		return
	}
	g.unlist(f)
	f.cancel()
	if twin != nil {
		f.twin, twin.twin = nil, nil
		g.cancelIfDeserted(twin)
	}
}
