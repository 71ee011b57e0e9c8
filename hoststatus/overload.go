package hoststatus

import "github.com/cachetier/cachetier/internal/overload"

// overloadState is embedded under this name so that the field is not exported.
type overloadState = overload.Holder

// Loads returns the number of requests in flight to each parent that has any,
// by host:port in lower case.
func (t *Table) Loads() map[string]int { return overload.Of(&t.overloadState).Loads.Counts() }

// Join records that the parent at addr has just been added to a scope, or to
// every scope if that is empty, so that a slow start applies to it. A Reloader
// of package nexthop does this for you.
func (t *Table) Join(scope, addr string) {
	t.returns().Add(scope, addr, overload.Joined, t.Now())
}

func (t *Table) returns() *overload.Returns { return &overload.Of(&t.overloadState).Returns }
