package hoststatus

import (
	"strings"
	"time"

	"github.com/cachetier/cachetier/internal/hostname"
)

// A View is a snapshot of a table for one scope, for choosing one hop. Making
// and using it takes no lock. It reads the clock at most once, and only if an
// answer depends on the time. It is not safe for concurrent use. In the zero
// View, every host is up.
type View struct {
	table   *Table
	scope   string
	status  *statusMap
	down    records
	now     time.Time
	haveNow bool
}

// View returns the present state of the table for a scope.
func (t *Table) View(scope string) View {
	v := View{table: t, scope: scope, status: t.status.Load()}
	if t.downScopes.Load() != 0 {
		if down, ok := t.down.Load(scope); ok {
			v.down = down.(records)
		}
	}
	return v
}

// AllUp reports whether no host is down and no parent is marked down in any
// scope. It is cheaper than making a [View], so ask it first.
func (t *Table) AllUp() bool {
	return t.status.Load() == nil && t.downScopes.Load() == 0
}

func (v *View) time() time.Time {
	if !v.haveNow {
		v.now, v.haveNow = v.table.Now(), true
	}
	return v.now
}

// Reasons returns why a parent's host status is down, or zero. Addr is the
// host joined with its port. It does not allocate if both are in lower case.
func (v *View) Reasons(host, addr string) Reason {
	if v.status == nil {
		return 0
	}
	h := v.status.hosts[host]
	if h == nil && (hostname.HasUpper(host) || strings.HasSuffix(host, ".")) {
		addr, host = hostname.Key(addr)
		h = v.status.hosts[host]
	}
	r := v.reasons(h)
	if v.status.hasPorts {
		r |= v.reasons(v.status.hosts[addr])
	}
	return r
}

func (v *View) reasons(h *hostState) Reason {
	switch {
	case h == nil:
		return 0
	case h.expiring == 0:
		return h.reasons
	}
	return h.at(v.time())
}

// MarkedDown reports whether the parent at addr is marked down with no probe due.
func (v *View) MarkedDown(addr string) bool {
	r := v.down[addr]
	return r != nil && v.time().Sub(r.opened) < time.Duration(r.probeAfter.Load())
}

// HasMarkdown reports whether the parent at addr is marked down, even if a probe
// is due.
func (v *View) HasMarkdown(addr string) bool { return v.down[addr] != nil }

// Claim asks for permission to send a request to the parent at addr. It does not
// consider host status. If the parent is not marked down, it returns the zero
// Probe and true. If it is marked down, Claim returns false until a probe is
// due, and then gives the Probe and true to only one caller.
func (v *View) Claim(addr string) (p Probe, ok bool) {
	r := v.down[addr]
	if r == nil {
		return Probe{}, true
	}
	now, due := v.time().Sub(r.opened), r.probeAfter.Load()
	if now < time.Duration(due) || !r.probeAfter.CompareAndSwap(due, int64(later(now, probeTimeout))) {
		return Probe{}, false
	}
	return Probe{r, now}, true
}
