package nexthop_test

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/cachetier/cachetier/nexthop"
)

// failAll gives every attempt of one request the outcome.
func failAll(s nexthop.Strategy, o nexthop.Outcome) (attempts int, last nexthop.Decision) {
	route := s.Route(get("/"))
	for _, ok := route.Next(); ok; _, ok = route.Next() {
		attempts++
		if last = route.Report(o); !last.Retry {
			break
		}
	}
	return attempts, last
}

func TestTheRetryBudget(t *testing.T) {
	for _, outcome := range []nexthop.Outcome{404, 503, nexthop.Timeout, nexthop.Broken} {
		table, now := tableWithClock()
		cfg := ringOf("p1 p2 p3 p4")
		cfg.Retry = nexthop.Retry{SimpleCodes: []int{404}, MarkdownCodes: []int{503}, MaxSimple: 2, MaxMarkdown: 2}
		newRule := func() *nexthop.Pool {
			return newPool(t, cfg, nexthop.Options{RetryBudget: 0.2, NoMarkdown: true, Health: table})
		}
		rules, sent := []*nexthop.Pool{newRule(), newRule()}, 0
		for i := range 500 {
			attempts, _ := failAll(rules[i%2], outcome)
			sent += attempts
		}
		assert.Equal(t, 500+100+10, sent, outcome)

		pool := newRule()
		assert.Contains(t, pool.Explain(get("/")).String(), "budget of 0.2: it is spent")
		_, last := failAll(pool, outcome)
		assert.Equal(t, nexthop.Decision{Reason: nexthop.BudgetSpent}, last)
		attempts, last := failAll(pool, nexthop.NoConnection)
		assert.Equal(t, 4, attempts, "what was not sent always goes on")
		assert.Equal(t, nexthop.NoHopLeft, last.Reason)

		for range 20 {
			*now = now.Add(10 * time.Second)
			attempts, _ := failAll(pool, outcome)
			require.Equal(t, 3, attempts, "a quiet tier loses no retry")
		}
	}
}

func TestOldRequestsBuyNoRetries(t *testing.T) {
	table, now := tableWithClock()
	pool := newPool(t, ringOf("p1 p2"), nexthop.Options{RetryBudget: 0.5, Health: table})
	for range 100 {
		failAll(pool, 200)
	}
	*now = now.Add(9 * time.Second)
	assert.Contains(t, pool.Explain(get("/")).String(), "room for 60 more")
	*now = now.Add(time.Second)
	assert.Contains(t, pool.Explain(get("/")).String(), "room for 10 more")
}

func TestStandInsCannotMakeAStorm(t *testing.T) {
	table, now := tableWithClock()
	cfg := ringOf("p1 p2 p3 p4")
	cfg.Retry = nexthop.Retry{SimpleCodes: []int{404}, MaxSimple: 3}
	pool := newPool(t, cfg, nexthop.Options{LoadFactor: 1.25, RetryBudget: 0.2, Health: table})
	owner, _ := pool.Route(get("/")).Peek()
	flood(t, newPool(t, nexthop.Config{Groups: groups(owner.Addr)}, nexthop.Options{Health: table}), 10)

	sent := 0
	for range 500 {
		first, _ := pool.Route(get("/")).Peek()
		if first == owner {
			require.Contains(t, pool.Explain(get("/")).String(), "no parent is passed over")
		}
		attempts, _ := failAll(pool, 404)
		require.True(t, first == owner || attempts > 1, "the owner always has its chance")
		sent += attempts
	}
	assert.InDelta(t, 500+100+20, sent, 1)

	*now = now.Add(10 * time.Second)
	hop, _ := pool.Route(get("/")).Peek()
	assert.Equal(t, nexthop.BoundedLoad, hop.Diverted)
}

func TestOtherRetriesDoNotLiftTheBound(t *testing.T) {
	table, now := tableWithClock()
	pool := newPool(t, ringOf("p1 p2"), nexthop.Options{LoadFactor: 1.25, RetryBudget: 0.5, NoMarkdown: true, Health: table})
	for range 200 {
		failAll(pool, 200)
	}
	*now = now.Add(5 * time.Second)
	for range 100 {
		failAll(pool, nexthop.Broken)
	}
	*now = now.Add(5 * time.Second) // the retries outlive the requests that paid for them
	assert.Len(t, flood(t, pool, 4), 2)
}
