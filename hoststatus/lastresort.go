package hoststatus

import "time"

const (
	// lastResort is the claim time of a Probe that did not wait its turn.
	lastResort = -1

	// hastenedWait is the first wait between probes after Hasten.
	hastenedWait = time.Second
)

// ClaimLastResort is [View.Claim] for a request that has nowhere else to go. It
// is always granted, and leaves the time of the next ordinary probe alone. If the
// probe fails, the parent goes to the back of the [View.LastResortTurn] order
// for its retry time.
func (v *View) ClaimLastResort(addr string) Probe {
	r := v.down[addr]
	if r == nil {
		return Probe{}
	}
	if now := int64(v.time().Sub(r.opened)); r.resortTurn.Load() <= now {
		r.resortTurn.Store(now + 1) // zero means never
	}
	return Probe{r, lastResort}
}

// LastResortTurn orders the parents that are marked down: try the one with the
// earliest time first. Taking turns keeps one that accepts connections and then
// fails from hiding one that has returned.
func (v *View) LastResortTurn(addr string) time.Time {
	if r := v.down[addr]; r != nil && r.resortTurn.Load() != 0 {
		return r.opened.Add(time.Duration(r.resortTurn.Load()))
	}
	return time.Time{}
}

// Hasten brings the probes of a parent that is marked down forward: one is due
// now, and the wait after each that does not succeed doubles from one second,
// until the time when one was due anyway. It does nothing for a parent that has
// lately failed as a last resort.
func (t *Table) Hasten(scope, addr string) {
	v := t.View(scope)
	r := v.down[addr]
	if r == nil {
		return
	}
	now, due := v.time().Sub(r.opened), time.Duration(r.probeAfter.Load())
	if h := r.earlyProbes.Load(); h.covers(now) {
		due = h.until
	}
	if now < due && time.Duration(r.resortTurn.Load()) <= now+1 {
		r.earlyProbes.Store(&earlyProbes{now, due})
		r.probeAfter.Store(int64(now))
	}
}

// Hastened reports whether a probe of the parent at addr would be an early one,
// brought forward by [Table.Hasten]. The parent may well be dead still, so only a
// request that can afford to lose the attempt should claim it.
func (v *View) Hastened(addr string) bool {
	r := v.down[addr]
	return r != nil && r.earlyProbes.Load() != nil && r.earlyProbes.Load().covers(v.time().Sub(r.opened))
}

// An earlyProbes is a period of early probes. Its times count from record.opened.
type earlyProbes struct{ since, until time.Duration }

func (h *earlyProbes) covers(t time.Duration) bool { return h != nil && t < h.until }

// nextProbe returns when to probe again, after an early probe that ended now.
func (h *earlyProbes) nextProbe(now time.Duration) time.Duration {
	return min(later(now, max(now-h.since, hastenedWait)), h.until)
}
