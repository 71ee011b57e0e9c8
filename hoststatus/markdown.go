package hoststatus

import (
	"cmp"
	"maps"
	"slices"
	"sync/atomic"
	"time"

	"github.com/cachetier/cachetier/internal/hostname"
	"github.com/cachetier/cachetier/internal/overload"
)

// probeTimeout is how long a probe that never reports keeps others waiting.
const probeTimeout = 30 * time.Second

// A Markdown is the failure record of one parent in one scope.
type Markdown struct {
	Scope     string    `json:"scope"` // the rule or strategy
	Addr      string    `json:"addr"`  // the parent, as host:port
	Failures  int       `json:"failures"`
	Down      bool      `json:"down"`                // false while below the threshold
	NextProbe time.Time `json:"next_probe,omitzero"` // when a request may try it, if Down
}

type records map[string]*record // by address

// A record covers one window of failures, and the markdown that it leads to.
type record struct {
	table       *Table
	scope, addr string
	opened      time.Time
	retryTime   time.Duration

	// probeAfter is how long after opened the next probe is due. Claiming a
	// probe pushes it forward, which is what keeps probes one at a time.
	probeAfter atomic.Int64

	resortTurn  atomic.Int64                // after opened; see LastResortTurn
	earlyProbes atomic.Pointer[earlyProbes] // nil unless Hasten has been called

	// Guarded by table.mu.
	failures int
	down     bool
}

func (r *record) lapsed(now time.Time) bool {
	return !r.down && now.Sub(r.opened) >= r.retryTime
}

// Fail counts a failure of the parent at addr, and reports whether that marked
// it down. Scope and addr are compared exactly.
//
// The first failure opens a window of retryTime. Reaching threshold inside it
// marks the parent down until the window ends and a [Probe] succeeds.
//
// ATS oddity: a success between two failures does not reset the count.
func (t *Table) Fail(scope, addr string, threshold int, retryTime time.Duration) (markedDown bool) {
	now := t.Now()
	t.mu.Lock()
	defer t.mu.Unlock()
	r := t.records[scope][addr]
	if r == nil || r.lapsed(now) {
		r = &record{table: t, scope: scope, addr: addr, opened: now, retryTime: retryTime}
		r.probeAfter.Store(int64(retryTime))
		t.add(r)
	}
	r.failures++
	if r.down || r.failures < threshold {
		return false
	}
	r.down = true
	t.publishScope(scope)
	return true
}

func (t *Table) add(r *record) {
	if t.records == nil {
		t.records = map[string]records{}
	}
	if t.records[r.scope] == nil {
		t.records[r.scope] = records{}
	}
	t.records[r.scope][r.addr] = r
}

// Retain drops the failure records of a scope for which keep returns false,
// which ends their markdowns and frees the memory. Keep must not use the table.
func (t *Table) Retain(scope string, keep func(addr string) bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for addr, r := range t.records[scope] {
		if !keep(addr) {
			t.remove(r)
		}
	}
}

// CopyScope copies the failure records and slow starts of the scope from to the
// scope to, for when a rule is renamed. Records that the second scope already
// has are kept.
func (t *Table) CopyScope(to, from string) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for addr, r := range t.records[from] {
		if t.records[to][addr] == nil {
			c := &record{table: t, scope: to, addr: addr, opened: r.opened, retryTime: r.retryTime, failures: r.failures, down: r.down}
			c.probeAfter.Store(r.probeAfter.Load())
			t.add(c)
		}
	}
	t.publishScope(to)
	t.returns().CopyScope(to, from)
}

// forgetFailures drops the records of a host or host:port in every scope.
func (t *Table) forgetFailures(host string) {
	wanted, _ := hostname.Key(host)
	now := t.Now()
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, scope := range t.records {
		for _, r := range scope {
			if addr, name := hostname.Key(r.addr); addr == wanted || name == wanted {
				t.restore(r, now)
			}
		}
	}
}

// restore drops the record of a parent that works again.
func (t *Table) restore(r *record, now time.Time) {
	if r.down {
		t.returns().Add(r.scope, r.addr, overload.Restored, now)
	}
	t.remove(r)
}

func (t *Table) remove(r *record) {
	delete(t.records[r.scope], r.addr)
	if len(t.records[r.scope]) == 0 {
		delete(t.records, r.scope)
	}
	if r.down {
		t.publishScope(r.scope)
	}
}

// publishScope gives readers a new snapshot of the scope's markdowns.
func (t *Table) publishScope(scope string) {
	down := maps.Clone(t.records[scope])
	maps.DeleteFunc(down, func(_ string, r *record) bool { return !r.down })
	if len(down) == 0 {
		if _, had := t.down.LoadAndDelete(scope); had {
			t.downScopes.Add(-1)
		}
	} else if _, had := t.down.Swap(scope, down); !had {
		t.downScopes.Add(1)
	}
}

// Markdowns lists the parents that are marked down or have failures in an open
// window, by scope and address.
func (t *Table) Markdowns() []Markdown {
	now := t.Now()
	list := []Markdown{}
	t.mu.Lock()
	for _, scope := range t.records {
		for _, r := range scope {
			m := Markdown{Scope: r.scope, Addr: r.addr, Failures: r.failures, Down: r.down}
			if r.down {
				m.NextProbe = r.opened.Add(time.Duration(r.probeAfter.Load()))
			}
			if !r.lapsed(now) {
				list = append(list, m)
			}
		}
	}
	t.mu.Unlock()
	slices.SortFunc(list, func(a, b Markdown) int {
		return cmp.Or(cmp.Compare(a.Scope, b.Scope), cmp.Compare(a.Addr, b.Addr))
	})
	return list
}

// A Probe is one request's right to try a parent that is marked down. Call one
// of its methods, once. If none is called within 30 seconds, another request
// may probe. The zero Probe stands for no probe, and its methods do nothing.
type Probe struct {
	record  *record
	claimed time.Duration // since record.opened
}

// Succeed ends the markdown, and reports whether it was still in force.
func (p Probe) Succeed() (restored bool) {
	r := p.record
	if r == nil {
		return false
	}
	now := r.table.Now()
	r.table.mu.Lock()
	defer r.table.mu.Unlock()
	if r.table.records[r.scope][r.addr] != r {
		return false
	}
	r.table.restore(r, now)
	return true
}

// Fail reports that the probe has failed. The parent stays marked down, and the
// wait for its next probe starts again.
func (p Probe) Fail() {
	r := p.record
	if r == nil {
		return
	}
	switch now, h := r.table.Now().Sub(r.opened), r.earlyProbes.Load(); {
	case p.claimed == lastResort:
		r.resortTurn.Store(int64(later(now, r.retryTime)))
	case h.covers(p.claimed):
		r.probeAfter.Store(int64(h.nextProbe(now)))
	default:
		r.probeAfter.Store(int64(later(now, r.retryTime)))
	}
	r.table.mu.Lock()
	defer r.table.mu.Unlock()
	r.failures++
}

// Cancel gives the probe up without a result, so that the next request may take
// it. After an early probe (see [Table.Hasten]), the next one is delayed as if
// this one had failed.
func (p Probe) Cancel() {
	r := p.record
	if r == nil || p.claimed == lastResort {
		return
	}
	next := p.claimed
	if h := r.earlyProbes.Load(); h.covers(p.claimed) {
		next = h.nextProbe(r.table.Now().Sub(r.opened))
	}
	r.probeAfter.CompareAndSwap(int64(later(p.claimed, probeTimeout)), int64(next))
}

// later adds d to t without overflowing.
func later(t, d time.Duration) time.Duration {
	return t + min(d, 1<<63-1-max(t, 0))
}
