package nexthop_test

import (
	"fmt"
	"maps"
	"math"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/cachetier/cachetier/hoststatus"
	"github.com/cachetier/cachetier/internal/overload"
	"github.com/cachetier/cachetier/nexthop"
)

func ringOf(lists ...string) nexthop.Config {
	return nexthop.Config{Name: "ring", Groups: groups(lists...), Policy: nexthop.ConsistentHash}
}

// flood leaves n requests for one URL in flight, and counts them by host.
func flood(t *testing.T, s nexthop.Strategy, n int) map[string]int {
	held := map[string]int{}
	for range n {
		hop, inFlight := hold(s, get("/hot"))
		t.Cleanup(inFlight.End)
		held[hop.Host()]++
	}
	return held
}

func TestAHotKeySpillsInTheRoutesOwnOrder(t *testing.T) {
	for _, policy := range []nexthop.Policy{nexthop.ConsistentHash, nexthop.JumpHash, nexthop.ClientIP} {
		for _, mode := range []nexthop.RingMode{nexthop.ExhaustRing, nexthop.AlternateRing, nexthop.SecondaryFirst} {
			cfg := ringOf("p1 p2 p3 p4", "s1 s2")
			cfg.Policy, cfg.RingMode, cfg.GoDirect = policy, mode, true
			pool := newPool(t, cfg, nexthop.Options{LoadFactor: 1.25})
			primaries := slices.DeleteFunc(pool.Route(get("/hot")).Hops(), func(h nexthop.Hop) bool { return h.Direct || h.Addr[0] == 's' })
			held := flood(t, pool, 40)
			assert.Equal(t, map[string]int{primaries[0].Host(): 13, primaries[1].Host(): 13, primaries[2].Host(): 12, primaries[3].Host(): 2}, held, "%v %v", policy, mode)
		}
	}
}

func TestTheBoundFollowsWeightsAndWhoIsUp(t *testing.T) {
	cfg := ringOf("p1 p2 p3 p4 me")
	cfg.Groups[0][0].Weight = 3
	pool := newPool(t, cfg, nexthop.Options{LoadFactor: 1, Health: tableWithDown("p4"), Self: named("me")})
	assert.Equal(t, map[string]int{"p1": 60, "p2": 20, "p3": 20}, flood(t, pool, 100))
}

func TestADrainingParentDoesNotLoosenTheBound(t *testing.T) {
	opts := nexthop.Options{LoadFactor: 1.25, Health: new(hoststatus.Table)}
	flood(t, newPool(t, ringOf("p5"), opts), 200)
	opts.Health.SetDown("p5", hoststatus.Manual, 0)
	held := flood(t, newPool(t, ringOf("p1 p2 p3 p4 p5"), opts), 40)
	assert.Equal(t, []int{2, 12, 13, 13}, slices.Sorted(maps.Values(held)))
}

func TestAColdParentTakesNoShareOfAHotKey(t *testing.T) {
	table, now := tableWithClock()
	pool := newPool(t, ringOf("p1 p2 p3"), nexthop.Options{LoadFactor: 1, SlowStart: time.Minute, Health: table})
	hops := pool.Route(get("/hot")).Hops()
	table.Join("", hops[1].Addr)
	assert.Equal(t, map[string]int{hops[0].Host(): 15, hops[2].Host(): 15}, flood(t, pool, 30))
	*now = now.Add(time.Minute)
	assert.Equal(t, map[string]int{hops[1].Host(): 15}, flood(t, pool, 15))
}

func TestTheBoundCountsOtherRulesLoad(t *testing.T) {
	opts := nexthop.Options{LoadFactor: 1.25, Health: new(hoststatus.Table)}
	pool := newPool(t, ringOf("p1 p2"), opts)
	owner, _ := pool.Route(get("/hot")).Peek()
	flood(t, newPool(t, nexthop.Config{Groups: groups(owner.Addr)}, opts), 5)
	hop, _ := pool.Route(get("/hot")).Peek()
	assert.Equal(t, nexthop.BoundedLoad, hop.Diverted)
	assert.Contains(t, pool.Explain(get("/hot")).String(),
		fmt.Sprintf("diverted  %s: bounded load puts %s first: its 5 requests in flight reach 1.25 times its share", owner, hop))
}

func TestWhatTheBoundLeavesAlone(t *testing.T) {
	opts := nexthop.Options{LoadFactor: 1}
	assert.Len(t, flood(t, newPool(t, ringOf(numbered("p", 64)), opts), 2), 1, "a quiet tier")
	for _, policy := range []nexthop.Policy{nexthop.FirstLive, nexthop.Latched} {
		assert.Len(t, flood(t, newPool(t, nexthop.Config{Groups: groups("p1 p2"), Policy: policy}, opts), 20), 1, policy)
	}
	peering := ringOf("p1 p2 p3", "up")
	peering.RingMode = nexthop.PeeringRing
	assert.Len(t, flood(t, newPool(t, peering, opts), 20), 1, "peers")

	pool := newPool(t, ringOf("p1 p2"), opts)
	for range 100 {
		route := pool.Route(get("/hot"))
		hop, _ := route.Next()
		require.Zero(t, hop.Diverted, "a loop that tracks nothing")
	}
}

func TestAStandInIsNeverAProbe(t *testing.T) {
	table, now := tableWithClock()
	pool := newPool(t, ringOf("p1 p2"), nexthop.Options{LoadFactor: 1, Health: table})
	hops := pool.Route(get("/hot")).Hops()
	table.Fail("ring", hops[1].Addr, 1, time.Minute)
	*now = now.Add(time.Minute)
	assert.Equal(t, map[string]int{hops[0].Host(): 10}, flood(t, pool, 10))
}

func TestAFailedStandInCostsTheRequestNothing(t *testing.T) {
	cfg := ringOf("p1 p2 p3 p4")
	cfg.Retry = nexthop.Retry{SimpleCodes: []int{404}, MaxSimple: -1}
	table, _ := tableWithClock()
	pool := newPool(t, cfg, nexthop.Options{LoadFactor: 1, RetryBudget: 0.001, MaxSentFailures: 1, NoMarkdown: true, Health: table})
	owner, _ := pool.Route(get("/hot")).Peek()
	flood(t, pool, 2)
	for overload.Of(table).Budget.Spend(0, table.Now()) {
	}
	for outcome, wantAttempts := range map[nexthop.Outcome]int{404: 2, nexthop.Timeout: 2, nexthop.Broken: 2, nexthop.NoConnection: 4} {
		route, attempts := pool.Route(get("/hot")), 1
		for hop, ok := route.Next(); hop != owner; hop, ok = route.Next() {
			require.True(t, ok)
			require.Equal(t, nexthop.BoundedLoad, hop.Diverted)
			require.True(t, route.Report(outcome).Retry, outcome)
			attempts++
		}
		assert.Equal(t, wantAttempts, attempts, outcome)
		assert.False(t, route.Report(404).Retry, "the owner's own failure earns no favour")
	}
}

func TestAStandInsErrorIsNotTheAnswer(t *testing.T) {
	pool := newPool(t, ringOf("p1 p2 p3"), nexthop.Options{LoadFactor: 1})
	owner, _ := pool.Route(get("/hot")).Peek()
	flood(t, pool, 2)
	for _, c := range []struct {
		method string
		status nexthop.Outcome
		retry  bool
	}{{"GET", 500, true}, {"GET", 503, true}, {"GET", 429, true}, {"PUT", 502, true}, {"POST", 503, false}, {"GET", 404, false}, {"GET", 200, false}} {
		req := get("/hot")
		req.Method = c.method
		route := pool.Route(req)
		route.Next()
		if !c.retry {
			assert.Equal(t, nexthop.Decision{Reason: nexthop.Answered}, route.Report(c.status), c)
			continue
		}
		assert.Equal(t, nexthop.Decision{Retry: true, Reason: nexthop.StandInFailed}, route.Report(c.status), c)
		hop, _ := route.Next()
		assert.Equal(t, owner, hop, c)
		assert.Equal(t, nexthop.Decision{Reason: nexthop.Answered}, route.Report(c.status), c)
	}
}

func TestDiversionsOnlyReorderARoute(t *testing.T) {
	r, diverted := rand.New(rand.NewPCG(4, 4)), map[nexthop.Diversion]int{}
	for range 150 {
		cfg := randomConfig(r)
		for i, parents := range cfg.Groups {
			cfg.Groups[i] = parents[:min(len(parents), 24)] // a route's cost is the square of its length
		}
		table, now := tableWithClock()
		var loads []*overload.Load
		for range r.IntN(100) {
			*now = now.Add(time.Second)
			switch addr := fmt.Sprintf("p%d:%d", r.IntN(70), 80+r.IntN(2)); r.IntN(5) {
			case 0:
				table.SetDown(addr, hoststatus.Manual, time.Duration(r.IntN(60))*time.Second)
			case 1:
				table.Join("", addr)
			default:
				loads = append(loads, overload.Of(table).Loads.Of(addr))
				loads[len(loads)-1].Add(r.IntN(30))
			}
		}
		req := get(fmt.Sprint("/", r.Int()))
		opts := nexthop.Options{Health: table, Self: hoststatus.Self{Names: []string{"p0"}, Mode: hoststatus.SelfMode(r.IntN(2))}, NoMarkdown: true}
		plain := newPool(t, cfg, opts).Route(req).Hops()
		opts.LoadFactor, opts.SlowStart = 1+r.Float64(), time.Minute
		pool := newPool(t, cfg, opts)

		route, failing := pool.Route(req), pool.Route(req)
		listed, followed, refused := route.Hops(), []nexthop.Hop{}, []nexthop.Hop{}
		for hop, ok := route.Next(); ok; hop, ok = route.Next() {
			followed = append(followed, hop)
			diverted[hop.Diverted]++
		}
		for hop, ok := failing.Next(); ok; hop, ok = failing.Next() {
			refused = append(refused, hop)
			failing.Report(nexthop.NoConnection)
		}
		require.Equal(t, listed, followed, "%+v", cfg)
		require.Equal(t, sortedNames(plain), sortedNames(followed), "%+v", cfg)
		require.Equal(t, sortedNames(plain), sortedNames(refused), "%+v", cfg)
		for _, load := range loads {
			load.Add(-load.Count())
		}
	}
	assert.Greater(t, diverted[nexthop.BoundedLoad], 30)
	assert.Greater(t, diverted[nexthop.SlowStart], 30)
}

func sortedNames(hops []nexthop.Hop) []string {
	list := make([]string, len(hops))
	for i, hop := range hops {
		list[i] = hop.String()
	}
	slices.Sort(list)
	return list
}

func TestAProtectedDecisionAllocatesNothing(t *testing.T) {
	table, _ := tableWithClock()
	pool := newPool(t, ringOf(numbered("p", 16)), nexthop.Options{LoadFactor: 1.25, RetryBudget: 0.2, SlowStart: time.Minute, Health: table})
	flood(t, pool, 40)
	for _, want := range []nexthop.Diversion{nexthop.BoundedLoad, nexthop.SlowStart} {
		var hop nexthop.Hop
		assert.Zero(t, testing.AllocsPerRun(100, func() {
			route := pool.Route(get("/hot"))
			hop, _ = route.Next()
			inFlight := route.Track()
			route.Report(200)
			inFlight.End()
		}))
		assert.Equal(t, want, hop.Diverted)
		table.Join("", pool.Route(get("/hot")).Hops()[1].Addr)
	}
}

func TestOptionsOutOfRangeAreRefused(t *testing.T) {
	for _, opts := range []nexthop.Options{
		{LoadFactor: 0.99}, {LoadFactor: -1}, {LoadFactor: math.NaN()}, {LoadFactor: math.Inf(1)},
		{RetryBudget: -0.1}, {RetryBudget: math.NaN()}, {RetryBudget: math.Inf(1)}, {SlowStart: -1}, {SlowStart: 25 * time.Hour},
	} {
		_, err := nexthop.NewPool(ringOf("p1"), opts)
		assert.ErrorContains(t, err, "must be", "%+v", opts)
	}
}
