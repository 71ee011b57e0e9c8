package nexthop_test

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/cachetier/cachetier/diag"
	"github.com/cachetier/cachetier/hoststatus"
	"github.com/cachetier/cachetier/nexthop"
)

func TestListOrders(t *testing.T) {
	req := get("/")
	req.Client = netip.MustParseAddr("::ffff:0.0.1.0") // 256, which is 1 modulo 3
	for _, c := range []struct {
		policy     nexthop.Policy
		mode       nexthop.RingMode
		down, want string
	}{
		{nexthop.FirstLive, nexthop.ExhaustRing, "", "a b c x y direct"},
		{nexthop.FirstLive, nexthop.AlternateRing, "", "a x b y c direct"},
		{nexthop.FirstLive, nexthop.AlternateRing, "a y", "x b c direct"},
		{nexthop.ClientIP, nexthop.ExhaustRing, "", "b c a x y direct"},
		{nexthop.ClientIP, nexthop.AlternateRing, "", "b y c x a direct"},
		{nexthop.ClientIP, nexthop.SecondaryFirst, "", "b x y c a direct"},
		{nexthop.ClientIP, nexthop.SecondaryFirst, "b", "x y c a direct"},
		{nexthop.ClientIP, nexthop.SecondaryIfDown, "", "b c a x y direct"},
		{nexthop.ClientIP, nexthop.SecondaryIfDown, "b", "x y c a direct"},
		{nexthop.FirstLive, nexthop.ExhaustRing, "a b c x y", "direct"},
	} {
		pool := newPool(t, nexthop.Config{Groups: groups("a b c", "x y"), Policy: c.policy, RingMode: c.mode, GoDirect: true},
			nexthop.Options{Health: tableWithDown(strings.Fields(c.down)...)})
		assert.Equal(t, c.want, order(pool, req), "%+v", c)
	}
}

func TestSecondaryIfDownIgnoresMarkdowns(t *testing.T) {
	table := new(hoststatus.Table)
	table.Fail("rule", "a:80", 1, time.Hour)
	pool := newPool(t, nexthop.Config{Name: "rule", Groups: groups("a b", "x"), RingMode: nexthop.SecondaryIfDown}, nexthop.Options{Health: table})
	assert.Equal(t, "b x", order(pool, get("/")))
}

func TestIPv6ClientsSpreadEvenly(t *testing.T) {
	pool := newPool(t, nexthop.Config{Groups: groups("a b c d"), Policy: nexthop.ClientIP}, nexthop.Options{})
	counts := map[string]int{}
	for i := range 4000 {
		hop, _ := pool.Route(nexthop.Request{Client: netip.MustParseAddr(fmt.Sprintf("2001:db8:%x::1", 4*i))}).Peek()
		counts[hop.Addr]++
	}
	for _, n := range counts {
		assert.InDelta(t, 1000, n, 120)
	}
}

func TestOnlyNextTakesATurn(t *testing.T) {
	strict := newPool(t, nexthop.Config{Groups: groups("a b c"), Policy: nexthop.Strict}, nexthop.Options{})
	for _, want := range []string{"a b c", "b c a", "c a b", "a b c"} {
		route := strict.Route(get("/"))
		nexthop.Explain(strict, get("/"))
		assert.Equal(t, want, names(route.Hops()))
		route.Next()
		route.Next()
		assert.Equal(t, want[4:], names(route.Hops()))
	}
}

func TestLatchedStaysWithTheLastFirstGroupHop(t *testing.T) {
	pool := newPool(t, nexthop.Config{Groups: groups("a b c", "x"), Policy: nexthop.Latched, GoDirect: true}, nexthop.Options{})
	take := func(n int) {
		route := pool.Route(get("/"))
		for range n {
			route.Next()
		}
	}
	take(2)
	assert.Equal(t, "b c a x direct", order(pool, get("/")))
	take(5)
	assert.Equal(t, "a b c x direct", order(pool, get("/")))
}

func TestPeering(t *testing.T) {
	table := new(hoststatus.Table)
	cfg := nexthop.Config{Groups: groups("me a b", "x y"), Policy: nexthop.ConsistentHash, RingMode: nexthop.PeeringRing, Self: named("me"), NoPeerCache: true}
	pool := newPool(t, cfg, nexthop.Options{Health: table})
	peers := newPool(t, nexthop.Config{Groups: cfg.Groups[:1], Policy: nexthop.ConsistentHash}, nexthop.Options{Health: tableWithDown("a")})
	upstream := newPool(t, nexthop.Config{Groups: cfg.Groups[1:], Policy: nexthop.ConsistentHash}, nexthop.Options{})
	table.SetDown("a", hoststatus.Manual, 0)
	table.SetDown("me", hoststatus.Manual, 0) // it still owns its keys
	owners := map[string]bool{}
	for i := range 50 {
		req := get(fmt.Sprint("/", i))
		owner, _ := peers.Route(req).Peek()
		want := upstream.Route(req).Hops()
		if owner.NoCache = true; owner.Host() != "me" {
			want = slices.Insert(want, 0, owner)
		}
		assert.Equal(t, want, pool.Route(req).Hops())
		owners[owner.Addr] = true
	}
	assert.Len(t, owners, 2)
}

func TestSelfModes(t *testing.T) {
	req := nexthop.Request{Client: netip.MustParseAddr("0.0.0.3")}
	route := func(mode hoststatus.SelfMode, ignore bool, down ...string) string {
		return order(newPool(t, nexthop.Config{Groups: groups("me a b"), Policy: nexthop.ClientIP, IgnoreSelfDetect: ignore},
			nexthop.Options{Self: hoststatus.Self{Names: []string{"ME"}, Mode: mode}, Health: tableWithDown(down...)}), req)
	}
	assert.Equal(t, "a b", route(hoststatus.SkipSelf, false))
	assert.Equal(t, "b a", route(hoststatus.DropSelf, false))
	assert.Equal(t, "me a b", route(hoststatus.UseSelf, false))
	assert.Equal(t, "me a b", route(hoststatus.SkipSelf, true))
	assert.Equal(t, "a b", route(hoststatus.SkipSelf, true, "me"), "another reason still counts")
}

func TestNamesakesAndWeightless(t *testing.T) {
	cfg := nexthop.Config{Groups: groups("a:81 a:82 b c", "x"), Policy: nexthop.ConsistentHash}
	cfg.Groups[0][3].Weight = -1
	pool := newPool(t, cfg, nexthop.Options{})
	for i := range 20 {
		assert.Contains(t, []string{"a:81 b a:82 x", "b a:81 a:82 x"}, order(pool, get(fmt.Sprint("/", i))))
	}
	warnings := pool.Warnings()
	require.Len(t, warnings, 2)
	assert.Equal(t, []diag.Kind{diag.RingCollision, diag.NoEffect}, []diag.Kind{warnings[0].Kind, warnings[1].Kind})
}

func TestHashKeys(t *testing.T) {
	const url = "http://Example.com:8080//a%2F;v=1?q=1#top"
	other := &nexthop.URL{Scheme: "https", Host: "::1", Path: "/other"}
	for _, c := range []struct {
		url, want string
		hash      nexthop.Hash
		req       nexthop.Request
		ats9      bool
	}{
		{url: url, want: "/a%2F;v=1"},
		{url: "http://h", want: "/"},
		{url: url, want: "/a%2F;v=1?q=1", hash: nexthop.Hash{Key: nexthop.KeyPathQuery}},
		{url: "http://h/a?", want: "/a", hash: nexthop.Hash{Key: nexthop.KeyPathQuery, PreferCacheKey: true}},
		{url: url, want: "/a%2F;v=1?top", hash: nexthop.Hash{Key: nexthop.KeyPathFragment}},
		{url: url, want: "example.com", hash: nexthop.Hash{Key: nexthop.KeyHostname}},
		{url: url, want: "http://example.com:8080/a%2F;v=1?q=1#top", hash: nexthop.Hash{Key: nexthop.KeyURL}},
		{url: url, want: "k", hash: nexthop.Hash{PreferCacheKey: true}, req: nexthop.Request{CacheKey: "k", SelectionURL: other}},
		{url: url, want: "https://[::1]/other", hash: nexthop.Hash{PreferCacheKey: true}, req: nexthop.Request{SelectionURL: other}},
		{url: url, want: "/a%2F;v=1", req: nexthop.Request{CacheKey: "k", CacheURL: other, SelectionURL: other}},
		{url: url, want: "/other", hash: nexthop.Hash{URL: nexthop.CacheURL}, req: nexthop.Request{CacheURL: other}},
		{url: url, want: "/other", hash: nexthop.Hash{URL: nexthop.SelectionURL}, req: nexthop.Request{SelectionURL: other}},
		{url: url, want: "/a%2F;v=1", hash: nexthop.Hash{URL: nexthop.CacheURL}},
		{url: url, want: "/a%2F", ats9: true},
		{url: "http://h/a;?", want: "/a?", hash: nexthop.Hash{Key: nexthop.KeyPathQuery, PreferCacheKey: true}, ats9: true},
	} {
		var err error
		c.req.URL, err = nexthop.ParseURL(c.url)
		require.NoError(t, err)
		cfg := nexthop.Config{Groups: groups(numbered("p", 8)), Policy: nexthop.ConsistentHash, Hash: c.hash}
		pool := newPool(t, cfg, nexthop.Options{ATS9: c.ats9})
		assert.Equal(t, c.want, pool.Explain(c.req).Key)

		cfg.Hash = nexthop.Hash{PreferCacheKey: true}
		assert.Equal(t, order(newPool(t, cfg, nexthop.Options{}), nexthop.Request{CacheKey: c.want}), order(pool, c.req),
			"%s is what was hashed", c.want)
	}
}

type rankFunc func(prev int) int

func (f rankFunc) Next(_ nexthop.URL, prev int) int { return f(prev) }

func TestRanker(t *testing.T) {
	ranked := func(f rankFunc, down ...string) string {
		return order(newPool(t, nexthop.Config{Groups: groups("a b c"), Ranker: f}, nexthop.Options{Health: tableWithDown(down...)}), get("/"))
	}
	backward := func(prev int) int { return map[int]int{-1: 2, 2: 1, 1: 0, 0: -1}[prev] }
	assert.Equal(t, "c b a", ranked(backward))
	assert.Equal(t, "b", ranked(backward, "a", "c"))
	assert.Equal(t, "b", ranked(func(int) int { return 1 }), "one that never ends")
	assert.Empty(t, ranked(func(int) int { return 7 }), "one that is out of range")
}

func TestNewRouteAndZeroValues(t *testing.T) {
	a := nexthop.Hop{Addr: "a:80", Proxy: true, NoCache: true}
	route := nexthop.NewRoute(get("/"), a, nexthop.Hop{Direct: true}, a)
	assert.Equal(t, []nexthop.Hop{a, {Direct: true}}, route.Hops())
	route.Next()
	assert.Equal(t, nexthop.Decision{Retry: true, Reason: nexthop.NotSent}, route.Report(nexthop.NoConnection))
	assert.Nil(t, route.Pool())

	for _, route := range []nexthop.Route{{}, nexthop.NewRoute(get("/")), new(nexthop.Pool).Route(get("/")), new(nexthop.Reloader).Route(get("/"))} {
		_, ok := route.Next()
		assert.False(t, ok)
		assert.False(t, route.Report(200).Retry)
	}
}

func TestFirstHopAllocatesNothing(t *testing.T) {
	req := nexthop.Request{URL: nexthop.URL{Scheme: "http", Host: "example.com", Port: 8080, Path: "/a", Query: "q"}}
	for policy := nexthop.FirstLive; policy <= nexthop.JumpHash; policy++ {
		for mode := nexthop.ExhaustRing; mode <= nexthop.SecondaryIfDown; mode++ {
			if mode == nexthop.PeeringRing && policy < nexthop.ConsistentHash {
				continue
			}
			table := new(hoststatus.Table)
			pool := newPool(t, nexthop.Config{
				Name: "rule", Groups: groups(numbered("p", 200), "x y"), Policy: policy, RingMode: mode, Hash: nexthop.Hash{Key: nexthop.KeyURL, Replicas: 8},
			}, nexthop.Options{Health: table})
			decide := func() {
				route := nexthop.Strategy(pool).Route(req)
				route.Next()
				route.Report(200)
			}
			assert.Zero(t, testing.AllocsPerRun(20, decide), "%v %v", policy, mode)
			for i := range 200 {
				table.Fail("rule", fmt.Sprintf("p%d:80", i), 1, time.Hour)
			}
			table.SetDown("x", hoststatus.Manual, time.Hour)
			assert.Zero(t, testing.AllocsPerRun(20, decide), "%v %v with hosts down", policy, mode)
		}
	}
}
