package nexthoptest

import (
	"slices"

	"github.com/cachetier/cachetier/internal/dryrun"
	"github.com/cachetier/cachetier/internal/overload"
	"github.com/cachetier/cachetier/nexthop"
)

// Busy sets the number of requests in flight to a parent, which is a host:port.
// Zero ends them all.
func (t *Tester) Busy(parent string, requests int) *Tester {
	t.t.Helper()
	t.checkParent("Busy", parent)
	load := t.load(parent)
	load.Add(max(requests, 0) - load.Count())
	return t
}

// Join treats a parent, which is a host:port, as if a reload had just added it.
// If the strategy has a slow start, it begins now.
func (t *Tester) Join(parent string) *Tester {
	t.t.Helper()
	t.checkParent("Join", parent)
	t.health.Join("", parent)
	return t
}

func (t *Tester) checkParent(method, parent string) {
	t.t.Helper()
	if _, err := nexthop.ParseParent(parent); err != nil || !dryrun.HasParent(t.strategy, parent) {
		t.t.Errorf("nexthoptest: %s(%q): the strategy has no such host:port", method, parent)
	}
}

func (t *Tester) load(parent string) *overload.Load {
	if t.loads == nil {
		t.loads = map[*overload.Load]bool{}
	}
	load := overload.Of(&t.health).Loads.Of(parent)
	t.loads[load] = true
	return load
}

// Hold leaves the request in flight to the last parent that answered it, as if
// its body were still being read. [Tester.Busy] can end it.
func (c *Call) Hold() *Call {
	c.t.Helper()
	for _, a := range slices.Backward(c.Attempts()) {
		if a.Outcome > 0 && c.status != 0 {
			if !a.Hop.Direct {
				c.tester.load(a.Hop.Addr).Add(1)
			}
			return c
		}
	}
	c.fail("there is no response to hold")
	return c
}

// WantDiverted asserts why the first hop stands in for the parent that the
// policy chose. Zero asserts that it does not.
func (c *Call) WantDiverted(why nexthop.Diversion) *Call {
	c.t.Helper()
	var got nexthop.Diversion
	if hops := c.explanation.Hops; len(hops) > 0 {
		got = hops[0].Diverted
	}
	return want(c, "diversion", []string{got.String()}, []string{why.String()})
}
