package policytest

import (
	"testing"
	"time"

	"github.com/cachetier/cachetier/nexthop"
	"github.com/cachetier/cachetier/nexthop/nexthoptest"
	"github.com/cachetier/cachetier/parentconfig"
)

func loadProtected(t *testing.T) nexthop.Strategy {
	loader := parentconfig.Loader{Options: nexthop.Options{
		LoadFactor:  1.25,
		RetryBudget: 0.2,
		SlowStart:   2 * time.Minute,
	}}
	rules, err := loader.Load("parent.config")
	if err != nil {
		t.Fatal(err)
	}
	return rules
}

func TestAHotKeySpills(t *testing.T) {
	policy := nexthoptest.New(t, loadProtected(t))
	policy.Busy(p1, 40).Get("http://example.com/a").WantHops(p2, p1).WantDiverted(nexthop.BoundedLoad)
	policy.Busy(p1, 0).Get("http://example.com/a").WantHops(p1, p2)

	// p1 has three quarters of the weight, so it may hold 15 of 16 requests.
	for range 15 {
		policy.Get("http://example.com/a").WantTried(p1).Hold()
	}
	policy.Get("http://example.com/a").WantTried(p2)
}

func TestAReturningParentStartsSlowly(t *testing.T) {
	policy := nexthoptest.New(t, loadProtected(t))
	policy.Down(p1).Up(p1).Advance(time.Minute).Spread("http://example.com/*", 5000).WantShare(p1, 0.75/2, 0.03)
	policy.Advance(time.Minute).Spread("http://example.com/*", 5000).WantShare(p1, 0.75, 0.03)
	policy.Join(p1).Get("http://example.com/a").WantDiverted(nexthop.SlowStart)
}

func TestRetriesRunOut(t *testing.T) {
	policy := nexthoptest.New(t, loadProtected(t))
	for range 12 {
		policy.Get("http://example.com/a").Replies(404).WantStatus(200)
	}
	policy.Get("http://example.com/a").Replies(404).WantReasons(nexthop.BudgetSpent).WantStatus(404)
	policy.Advance(10 * time.Second).Get("http://example.com/a").Replies(404).WantStatus(200)
}
