package nexthop_test

import (
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/cachetier/cachetier/hoststatus"
	"github.com/cachetier/cachetier/nexthop"
	"github.com/cachetier/cachetier/nexthop/nexthoptest"
	"github.com/cachetier/cachetier/strategy"
)

func TestTheLastResortFollowsTheRoutesOrder(t *testing.T) {
	for mode := range nexthop.SecondaryIfDown + 1 {
		table := new(hoststatus.Table)
		pool := newPool(t, nexthop.Config{Name: "mid", Groups: groups("a b c", "d e f"), Policy: nexthop.ConsistentHash, RingMode: mode}, nexthop.Options{Health: table})
		healthy := order(pool, get("/"))
		for _, addr := range pool.Parents() {
			table.Fail("mid", addr, 1, time.Minute)
		}
		route := pool.Route(get("/"))
		assert.Empty(t, route.Hops())
		route.AllowLastResort()
		assert.Equal(t, healthy, names(route.Hops()), mode)
		assert.Equal(t, nexthop.AllMarkedDown, route.Cause())
	}
}

func TestALastResortInAPolicyTest(t *testing.T) {
	cfg := nexthop.Config{Groups: groups("a b c"), GoDirect: true, Retry: nexthop.Retry{SimpleCodes: []int{404}}}
	policy := nexthoptest.New(t, newPool(t, cfg, nexthop.Options{FailThreshold: 1}))
	const url, refused = "http://o.test/", nexthop.NoConnection
	policy.Get(url).Replies(refused, refused, refused, refused).WantStatus(0)
	policy.Get(url).Replies(refused).WantTried("direct")

	policy.LastResort().Down("a")
	policy.Get(url).WantHops("direct").Replies(refused, refused).WantTried("direct", "b:80", "c:80").WantStatus(200)
	policy.Get(url).WantHops("c:80", "direct").WantTried("b:80") // c is restored, and b gets an early probe
}

func TestASimpleCodeLeadsToNoLastResort(t *testing.T) {
	cfg := nexthop.Config{Groups: groups("a b"), Retry: nexthop.Retry{SimpleCodes: []int{404}, MarkdownCodes: []int{503}}}
	policy := nexthoptest.New(t, newPool(t, cfg, nexthop.Options{FailThreshold: 1})).LastResort()
	policy.Get("http://o.test/").Replies(nexthop.NoConnection)
	policy.Get("http://o.test/").Replies(404).WantTried("b:80")
	policy.Get("http://o.test/").Replies(503).WantTried("b:80", "a:80")
}

func TestCauses(t *testing.T) {
	set, err := strategy.Parse("strategies.yaml", strings.NewReader(`
strategies:
  - {strategy: one, policy: first_live, go_direct: false, groups: [[{host: a, protocol: [{port: 80}]}]]}
  - {strategy: two, policy: first_live, go_direct: false, groups: [[{host: b, protocol: [{port: 80}]}]]}
`))
	require.NoError(t, err)
	for name, want := range map[string]nexthop.Cause{"one": nexthop.AllDown, "two": 0, "tow": nexthop.UnknownStrategy, "": nexthop.UnnamedStrategy} {
		req := get("/")
		req.Strategy, req.Health = name, tableWithDown("a")
		route := set.Route(req)
		assert.Equal(t, want, route.Cause(), name)
		route.Next()
		assert.Equal(t, want, route.Cause(), name)
	}
	assert.Equal(t, nexthop.NoStrategy, nexthop.Route{}.Cause())
	assert.Equal(t, nexthop.NoParents, newPool(t, nexthop.Config{Groups: groups("me")}, nexthop.Options{Self: named("me")}).Route(get("/")).Cause())

	r := newRequest(t, "GET", "http://o.test/", nil)
	_, err = (&nexthop.Transport{Strategy: set}).RoundTrip(r.WithContext(nexthop.WithRequest(t.Context(), nexthop.Request{Strategy: "t\nwo"})))
	assert.EqualError(t, err, `nexthop: no usable hop for "t\nwo": unknown strategy`)
}

func TestALargePoolHasEveryLastResort(t *testing.T) {
	table := new(hoststatus.Table)
	pool := newPool(t, nexthop.Config{Name: "mid", Groups: groups(numbered("p", 100))}, nexthop.Options{Health: table})
	for _, addr := range pool.Parents() {
		table.Fail("mid", addr, 1, time.Minute)
	}
	route := pool.Route(get("/"))
	route.AllowLastResort()
	assert.Equal(t, strings.TrimSpace(numbered("p", 100)), names(route.Hops()))
}
