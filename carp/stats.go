package carp

import (
	"net/netip"
	"slices"
	"sync/atomic"
	"time"

	"github.com/cachetier/cachetier/hoststatus"
)

// Stats holds a [Node]'s counters, which a reload does not reset. A replica's
// miss that is filled from the first owner counts as both NotForwarded and
// Forwarded.
type Stats struct {
	Forwarded    uint64 `json:"forwarded"`     // requests that another member answered
	NotForwarded uint64 `json:"not_forwarded"` // requests that were ranked, and served here
	Routed       uint64 `json:"routed"`        // forwards and probes from members
	Exempt       uint64 `json:"exempt"`        // requests that are not routed, such as by method or host list
	Errors       uint64 `json:"errors"`        // requests whose forward failed for good, or was canceled

	FailedAttempts uint64 `json:"failed_attempts"` // attempts to forward that got no response
	Untrusted      uint64 `json:"untrusted"`       // requests whose ATS-Carp fields were ignored

	Members []MemberStats `json:"members"` // in the configuration's order
}

// MemberStats is what a [Node] knows of one member.
type MemberStats struct {
	Addr string            `json:"addr"` // host:port, as it was configured
	IPs  []netip.Addr      `json:"ips"`  // from which it is trusted; empty until it has been looked up
	Self bool              `json:"self"`
	Down hoststatus.Reason `json:"down,omitzero"` // zero if it is up

	Checked   time.Time     `json:"checked,omitzero"` // when its last probe ended; zero before the first
	CheckTook time.Duration `json:"check_took_ns"`    // how long that took

	Forwarded    uint64 `json:"forwarded"`     // requests that it answered: the plugin's carp_forwarded
	NotForwarded uint64 `json:"not_forwarded"` // requests that it kept, being this host: carp_noforwarded
}

type nodeCounts struct {
	forwarded, notForwarded, routed, exempt, errors, failedAttempts, untrusted atomic.Uint64
}

// Stats returns the counters. They are read one by one, so under traffic their
// sums may be a little out. The caller owns the result.
func (n *Node) Stats() Stats {
	ro, c := n.roster(), &n.counts
	if ro == nil {
		return Stats{}
	}
	return Stats{
		Forwarded: c.forwarded.Load(), NotForwarded: c.notForwarded.Load(), Routed: c.routed.Load(),
		Exempt: c.exempt.Load(), Errors: c.errors.Load(),
		FailedAttempts: c.failedAttempts.Load(), Untrusted: c.untrusted.Load(),
		Members: ro.memberStats(),
	}
}

func (ro *roster) memberStats() []MemberStats {
	list, view := make([]MemberStats, len(ro.members)), ro.health.View(poolName)
	for i, m := range ro.members {
		state := ro.states[i]
		list[i] = MemberStats{
			Addr: m.hop.Addr, IPs: slices.Clone(state.knownAddrs()), Self: m.self, Down: m.down(&view),
			Forwarded: state.forwarded.Load(), NotForwarded: state.notForwarded.Load(),
		}
		if check := state.lastCheck.Load(); check != nil {
			list[i].Checked, list[i].CheckTook = check.ended, check.took
		}
	}
	return list
}
