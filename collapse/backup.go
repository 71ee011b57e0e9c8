package collapse

import (
	"net/http"
	"slices"
	"time"
)

// A race is a slow flight and the backups that were started for it. A follower
// may wait on any of them, and takes the first good answer from any of them.
// It is guarded by group.mu, as are the methods in this file.
type race struct {
	flights    []*flight // those still unanswered, oldest first
	start      time.Time
	lastBackup time.Time
}

func (r *race) deserted() bool {
	return !slices.ContainsFunc(r.flights, func(f *flight) bool { return len(f.waiters) > 0 })
}

// silent reports whether every fetch that a newcomer to the unanswered flight f
// would wait for has already taken longer than the silence limit.
func (g *group) silent(f *flight, now time.Time) bool {
	if f.race != nil {
		f = f.race.flights[len(f.race.flights)-1]
	}
	timeout := g.opt.silenceLimit()
	return timeout > 0 && now.Sub(f.start) >= timeout
}

// mayBackUp reports whether w may start a backup for f. A HEAD's fetch would be
// of no use to those waiting for a GET.
func (g *group) mayBackUp(f *flight, w *waiter) bool {
	return !g.opt.FailOnTimeout && w.key.head == f.key.head
}

// startBackup has w lead another fetch for those waiting on f.
func (g *group) startBackup(f *flight, w *waiter, now time.Time) {
	g.stats.Backups++
	if f.race == nil {
		f.race = &race{flights: []*flight{f}, start: f.start}
	}
	backup := g.launch(w, now)
	backup.race = f.race
	f.race.flights, f.race.lastBackup = append(f.race.flights, backup), now
}

// timeout returns how long it is until w should stop waiting for others' fetches.
// It returns forever if w has a fetch of its own, or there is no limit.
func (g *group) timeout(w *waiter, now time.Time) time.Duration {
	f, timeout := w.flight, g.opt.silenceLimit()
	switch {
	case f == nil || w.led != nil || timeout == 0:
		return forever
	case g.opt.FailOnTimeout:
		return timeout - now.Sub(w.since)
	case f.race == nil || !g.mayBackUp(f, w):
		return timeout - now.Sub(f.start)
	}
	// Each backup doubles the wait, so that an origin that is merely slow gets few.
	return max(timeout, f.race.lastBackup.Sub(f.race.start)) - now.Sub(f.race.lastBackup)
}

// timeOut ends the wait of a follower whose time is up.
func (g *group) timeOut(w *waiter, now time.Time) {
	switch f := w.flight; {
	case g.opt.FailOnTimeout:
		g.stats.Timeouts++
		g.withdraw(w)
		g.settle(w, ErrTimeout)
	case g.mayBackUp(f, w):
		f.remove(w)
		g.startBackup(f, w, now)
	default:
		g.withdraw(w)
		w.avoidGET = true
		g.place(w, now)
	}
}

// leaveRace takes f, which has just been answered, out of its race. It leaves on
// f the waiters that are to be offered that answer.
func (g *group) leaveRace(f *flight, now time.Time) {
	r := f.race
	f.race = nil
	r.flights = slices.DeleteFunc(r.flights, func(other *flight) bool { return other == f })
	if len(r.flights) == 0 {
		return
	}
	if f.failed() && !g.raceExpired(r, now) {
		if g.flights[f.key] == f {
			g.flights[f.key] = r.flights[0]
		}
		f.moveWaiters(r.flights[0], func(w *waiter) bool { return w.led != f })
		if r.deserted() {
			g.abandonIdle(r)
		}
		return
	}
	for _, rival := range r.flights {
		if g.flights[f.key] == rival {
			g.flights[f.key] = f
		}
		// A leader keeps its own fetch unless f has a good response for it.
		rival.moveWaiters(f, func(w *waiter) bool {
			return w.led != rival || !w.bound && !f.failed() && g.admits(f, w, now)
		})
	}
	g.abandonIdle(r)
}

// raceExpired reports whether r is so old that a failed fetch should go to its
// followers. Until then they wait in the hope that another fetch succeeds, but
// the others may have hung.
func (g *group) raceExpired(r *race, now time.Time) bool {
	age := now.Sub(r.start)
	return age > g.opt.MaxFlightAge && age/4 >= g.opt.silenceLimit()
}

// abandonIdle cancels the flights of r that have no waiters.
func (g *group) abandonIdle(r *race) {
	r.flights = slices.DeleteFunc(r.flights, func(f *flight) bool {
		if len(f.waiters) == 0 {
			g.abandon(f)
		}
		return len(f.waiters) == 0
	})
}

// failed reports whether f's answer is one that another try might improve on.
func (f *flight) failed() bool {
	status := f.resp.StatusCode
	return f.err != nil || status >= 500 || status == http.StatusTooManyRequests || status == http.StatusRequestTimeout
}
