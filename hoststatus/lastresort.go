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

// Hasten makes a probe of a parent that is marked down due now. Each failure then
// doubles the wait, from one second up to the usual one. It does nothing for a
// parent that has lately failed as a last resort.
func (t *Table) Hasten(scope, addr string) {
	v := t.View(scope)
	r := v.down[addr]
	if r == nil {
		return
	}
	if now := int64(v.time().Sub(r.opened)); r.resortTurn.Load() <= now+1 {
		r.hastened.Store(int64(hastenedWait))
		r.probeAfter.Store(now)
	}
}

// nextWait returns how long to wait after a probe has failed.
func (r *record) nextWait() time.Duration {
	wait := time.Duration(r.hastened.Load())
	if wait == 0 || wait >= r.retryTime {
		r.hastened.Store(0)
		return r.retryTime
	}
	r.hastened.Store(int64(later(wait, wait)))
	return wait
}
