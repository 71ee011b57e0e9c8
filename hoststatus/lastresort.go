package hoststatus

import "time"

const (
	// lastResort is the value of Probe.claimed for a probe from ClaimLastResort.
	lastResort = -1

	// hastenedWait is the first wait between probes after Hasten.
	hastenedWait = time.Second
)

// ClaimLastResort is like [View.Claim], for a request that has nowhere else to
// go. It is always granted, and does not change when the next ordinary probe is
// due. If the probe fails, the parent comes last in the order of
// [View.LastResortTurn] until its retry time has passed.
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

// LastResortTurn returns a time by which to order the marked-down parents: try
// the one with the earliest time first. It is zero for a parent that has not
// been tried as a last resort. If they did not take turns, a parent that accepts
// connections and then fails could keep requests from one that has recovered.
func (v *View) LastResortTurn(addr string) time.Time {
	if r := v.down[addr]; r != nil && r.resortTurn.Load() != 0 {
		return r.opened.Add(time.Duration(r.resortTurn.Load()))
	}
	return time.Time{}
}

// Hasten makes a probe of a marked-down parent due now. If that probe does not
// succeed, the next is due a second later, and the wait doubles each time until
// the ordinary probe is due. Hasten does nothing for a parent that has recently
// failed as a last resort.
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
