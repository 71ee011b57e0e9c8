package nexthop_test

import (
	"errors"
	"math"
	"net/http"
	"net/http/httptest"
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

func TestBadConfigs(t *testing.T) {
	one := func(p nexthop.Parent) nexthop.Config { return nexthop.Config{Groups: [][]nexthop.Parent{{p}}} }
	peering := func(self string, lists ...string) nexthop.Config {
		return nexthop.Config{Groups: groups(lists...), Policy: nexthop.ConsistentHash, RingMode: nexthop.PeeringRing, Self: named(self)}
	}
	for want, cfg := range map[string]nexthop.Config{
		"not a name":          one(nexthop.Parent{Host: "a\r\nb", Port: 80}),
		"no port":             one(nexthop.Parent{Host: "a"}),
		"weight":              one(nexthop.Parent{Host: "a", Port: 80, Weight: math.NaN()}),
		"scheme":              one(nexthop.Parent{Host: "a", Port: 80, Scheme: "ftp"}),
		"0 parents":           {Groups: groups("")},
		"4097 parents":        {Groups: groups(numbered("p", 4097))},
		"101 groups":          {Groups: slices.Repeat(groups("a"), 101)},
		"16385 parents":       {Groups: append(slices.Repeat(groups(numbered("p", 4096)), 4), groups("a")...)},
		"unknown policy":      {Policy: 99},
		"replicas":            {Hash: nexthop.Hash{Replicas: -1}},
		"consistent_hash":     {Groups: groups("a", "b"), RingMode: nexthop.PeeringRing},
		"two groups":          peering("", "a"),
		"not in the first":    peering("b", "a", "b"),
		"only for a peering":  {Self: named("a")},
		"exactly one group":   {Ranker: rankFunc(nil)},
		"the limit is 100000": {Groups: groups(numbered("p", 101)), Policy: nexthop.ConsistentHash, Hash: nexthop.Hash{Replicas: 1e6}},
	} {
		_, err := nexthop.NewPool(cfg, nexthop.Options{})
		var failure *diag.Error
		require.ErrorAs(t, err, &failure, want)
		assert.ErrorContains(t, err, want)
	}
}

func TestLargestPool(t *testing.T) {
	cfg := nexthop.Config{Groups: groups(numbered("a", 4096), numbered("b", 4096), numbered("c", 4096), numbered("d", 4096))}
	route := newPool(t, cfg, nexthop.Options{Health: tableWithDown("a0")}).Route(get("/"))
	hop, _ := route.Next()
	assert.Equal(t, "a1:80", hop.Addr)
	cfg = nexthop.Config{Groups: slices.Repeat(groups("a"), 100), RingMode: nexthop.SecondaryFirst, GoDirect: true}
	assert.Equal(t, "a direct", order(newPool(t, cfg, nexthop.Options{}), get("/")))
}

func TestPoolsShareRings(t *testing.T) {
	// Unshared, these would be over the limit on ring points.
	cfgs := make([]nexthop.Config, 2000)
	for i := range cfgs {
		cfgs[i] = nexthop.Config{Groups: groups(numbered("p", 50)), Policy: nexthop.ConsistentHash}
	}
	cfgs[7].Groups[0][0].Port = 0
	pools, err := nexthop.NewPools(cfgs, nexthop.Options{})
	require.Error(t, err)
	assert.Nil(t, pools[7])
	assert.Equal(t, order(pools[0], get("/a")), order(pools[1999], get("/a")))
}

func TestChecks(t *testing.T) {
	cfgs := []nexthop.Config{{Groups: groups("a b:81 b:82")}, {Groups: groups("A:443 c")}}
	for _, cfg := range cfgs {
		for i, p := range cfg.Groups[0] {
			if p.Host != "c" {
				cfg.Groups[0][i].HealthCheckURL = "http://" + p.Host
			}
		}
	}
	pools, err := nexthop.NewPools(cfgs, nexthop.Options{})
	require.NoError(t, err)
	assert.Equal(t, []hoststatus.Check{{Host: "a", URL: "http://a"}, {Host: "b:81", URL: "http://b"}, {Host: "b:82", URL: "http://b"}},
		nexthop.Checks(poolList{pools[0], pools}))
}

type poolList struct {
	*nexthop.Pool
	all []*nexthop.Pool
}

func (l poolList) Pools() []*nexthop.Pool { return l.all }

func TestReloadKeepsWhatRemains(t *testing.T) {
	for _, table := range []*hoststatus.Table{nil, new(hoststatus.Table)} {
		parents, loadErr := "a b c", error(nil)
		live, err := nexthop.NewReloader(func() (nexthop.Strategy, error) {
			return newPool(t, nexthop.Config{Name: "mid", Groups: groups(parents)}, nexthop.Options{Health: table, FailThreshold: 1}), loadErr
		})
		require.NoError(t, err)
		play(live, get("/"), nexthop.NoConnection, nexthop.NoConnection)
		underWay := live.Route(get("/"))
		underWay.Next()

		parents, loadErr = "d", errors.New("bad file")
		require.ErrorIs(t, live.Reload(), loadErr)
		assert.Equal(t, "c", order(live, get("/")))

		parents, loadErr = "a d", nil
		require.NoError(t, live.Reload())
		assert.Equal(t, "d", order(live, get("/")), "a stays marked down")
		assert.True(t, underWay.Report(nexthop.NoConnection).Markdown, "c fails after it has gone")

		require.NoError(t, live.Reload())
		parents = "a b c"
		require.NoError(t, live.Reload())
		assert.Equal(t, "b c", order(live, get("/")), "the state of b and c was freed")
	}
}

func TestReloadLeavesOtherScopesAlone(t *testing.T) {
	table, name := new(hoststatus.Table), "old"
	live, err := nexthop.NewReloader(func() (nexthop.Strategy, error) {
		return nexthop.NewPool(nexthop.Config{Name: name, Groups: groups("a")}, nexthop.Options{Health: table})
	})
	require.NoError(t, err)
	table.Fail("old", "a:80", 1, time.Hour)
	table.Fail("another's", "a:80", 1, time.Hour)
	name = "new"
	require.NoError(t, live.Reload())
	require.Len(t, table.Markdowns(), 1)
	assert.Equal(t, "another's", table.Markdowns()[0].Scope)
}

func TestRequestFrom(t *testing.T) {
	r := httptest.NewRequest(http.MethodPut, "/é|%2f?a=b", strings.NewReader("body"))
	r.Host, r.RemoteAddr, r.GetBody = "[::1]:8080", "192.0.2.7:1234", nil
	r = r.WithContext(nexthop.WithRequest(r.Context(), nexthop.Request{CacheKey: "k", Method: "ignored"}))
	assert.Equal(t, nexthop.Request{
		Method: "PUT", Client: netip.MustParseAddr("192.0.2.7"), CacheKey: "k", OneShot: true,
		URL: nexthop.URL{Scheme: "http", Host: "::1", Port: 8080, Path: "/é|%2f", Query: "a=b"},
	}, nexthop.RequestFrom(r))
}

func TestParseURL(t *testing.T) {
	for text, want := range map[string]string{
		"HTTP://u:p@Host:81/%zz?#f": "http://Host:81/%zz?#f", "https://[::1]?q": "https://[::1]?q", "http://h:/@x": "http://h/@x",
	} {
		u, err := nexthop.ParseURL(text)
		require.NoError(t, err)
		assert.Equal(t, want, u.String())
	}
	for _, text := range []string{"", "/secret", "secret/a", "http://", "http://u:secret@h:99999/", "http://h/secret\r\n", "a:b://secret"} {
		_, err := nexthop.ParseURL(text)
		require.Error(t, err, text)
		assert.NotContains(t, err.Error(), "secret")
	}
}

func TestExplanationNamesEachParentLeftOut(t *testing.T) {
	table, _ := tableWithClock()
	table.SetDown("b", hoststatus.Manual, 0)
	table.Fail("mid", "c:80", 1, time.Minute)
	cfg := nexthop.Config{
		Name: "mid", Source: diag.Position{File: "f", Line: 3}, Groups: groups("a b c me z"), Policy: nexthop.ConsistentHash,
		Origins: true, HostOverride: true, Retry: nexthop.Retry{SimpleCodes: []int{404}},
	}
	cfg.Groups[0][4].Weight = -1
	pool := newPool(t, cfg, nexthop.Options{Health: table, Self: hoststatus.Self{Names: []string{"me"}}})
	assert.Equal(t, `matched   f:3: mid
policy    consistent_hash
hash key  "/a\nb"
hop 1     a:80 (origin, Host override)
left out  b:80: its host status is down (manual)
left out  c:80: it is marked down until a probe at 2030-01-01T00:01:00Z (failures: 1)
left out  me:80: it is this host
left out  z:80: its weight gives it no point on the ring
retry     no connection: next hop; 10 failures in 5m0s mark a parent down
retry     sent but no answer: next hop, until 3 attempts have failed this way
retry     status 404: next hop, for at most 1 of these
`, nexthop.Explain(pool, get("/a\nb")).String())
}
