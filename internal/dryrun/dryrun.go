// Package dryrun follows a route with made-up outcomes, sending nothing.
package dryrun

import (
	"github.com/cachetier/cachetier/hoststatus"
	"github.com/cachetier/cachetier/internal/hostname"
	"github.com/cachetier/cachetier/nexthop"
)

// A Run is a request that has been handed its first hop, as a real one would
// be, so Strict and Latched have moved on. End it with Play or Abandon.
type Run struct {
	route nexthop.Route
	hop   nexthop.Hop
	ok    bool
}

// Start begins to follow a route.
func Start(route nexthop.Route) *Run {
	r := &Run{route: route}
	r.hop, r.ok = r.route.Next()
	return r
}

// Abandon gives up, with no effect on health.
func (r *Run) Abandon() {
	r.route.Report(nexthop.Canceled)
	r.ok = false
}

// Play gives each attempt the next of the outcomes, and 200 past their end. The
// status is what the caller would get, or 0 for an error.
func (r *Run) Play(outcomes []nexthop.Outcome) (attempts []nexthop.Attempt, status int) {
	for r.ok {
		outcome := nexthop.Outcome(200)
		if len(attempts) < len(outcomes) {
			outcome = outcomes[len(attempts)]
		}
		decision := r.route.Report(outcome)
		attempts = append(attempts, nexthop.Attempt{Hop: r.hop, Pool: r.route.Pool(), Outcome: outcome, Decision: decision})
		if outcome > 0 {
			status = int(outcome)
		} else if outcome == nexthop.Canceled {
			status = 0
		}
		if r.ok = decision.Retry; r.ok {
			r.hop, r.ok = r.route.Next()
		}
	}
	return attempts, status
}

// Names returns each hop's name.
func Names(hops []nexthop.Hop) []string {
	names := make([]string, len(hops))
	for i, h := range hops {
		names[i] = h.String()
	}
	return names
}

// Tried returns the name of each attempt's hop.
func Tried(attempts []nexthop.Attempt) []string {
	names := make([]string, len(attempts))
	for i, a := range attempts {
		names[i] = a.Hop.String()
	}
	return names
}

// Nowhere stands for the first hop of a route that has none.
const Nowhere = "nowhere"

// First returns the name of the route's first hop, taking a turn as Start does.
func First(route nexthop.Route) string {
	r := Start(route)
	defer r.Abandon()
	if !r.ok {
		return Nowhere
	}
	return r.hop.String()
}

// FirstTwo is like First, and also names the hop that would follow.
func FirstTwo(route nexthop.Route) (first, second string) {
	r := Start(route)
	defer r.Abandon()
	if !r.ok {
		return Nowhere, Nowhere
	}
	if next, ok := r.route.Peek(); ok {
		return r.hop.String(), next.String()
	}
	return r.hop.String(), Nowhere
}

// HasParent reports whether a host or host:port is a parent in s, or might be.
func HasParent(s nexthop.Strategy, host string) bool {
	in, ok := s.(nexthop.Inspector)
	if !ok {
		return true
	}
	name, port, _ := hostname.Split(host)
	wanted := hoststatus.Self{Names: []string{name}, Port: port}
	for _, pool := range in.Pools() {
		for _, addr := range pool.Parents() {
			if name, port, _ := hostname.Split(addr); wanted.Is(name, port) {
				return true
			}
		}
	}
	return false
}
