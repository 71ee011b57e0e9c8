package carp

import (
	"fmt"
	"hash/crc32"
	"math"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/cachetier/cachetier/hoststatus"
	"github.com/cachetier/cachetier/nexthop"
)

func weighted(weights ...int) []Member {
	var members []Member
	for i, w := range weights {
		members = append(members, Member{Host: fmt.Sprintf("node%d.test", i), Port: 8080, Weight: w})
	}
	return members
}

func equals(n int) []Member { return weighted(slices.Repeat([]int{1}, n)...) }

func mustArray(t require.TestingT, cfg Config) *Array {
	a, err := NewArray(cfg, nexthop.Options{})
	require.NoError(t, err)
	return a
}

func request(t require.TestingT, rawURL string) nexthop.Request {
	u, err := nexthop.ParseURL(rawURL)
	require.NoError(t, err)
	return nexthop.Request{URL: u}
}

func nthRequest(i int) nexthop.Request {
	return nexthop.Request{URL: nexthop.URL{Scheme: "http", Host: "www.test", Path: fmt.Sprintf("/video/%d/segment.ts", i)}}
}

func addrsOf(hops []nexthop.Hop) []string {
	addrs := []string{}
	for _, h := range hops {
		addrs = append(addrs, h.String())
	}
	return addrs
}

func TestKey(t *testing.T) {
	for _, tt := range []struct{ url, pre, post, squid string }{
		{"http://a.test", "http://a.test/", "http://a.test/", "http://a.test/"},
		{"https://A.Test.:8443/x?y#z", "http://A.Test./x?y", "https://A.Test.:8443/x?y", "https://a.test:8443/x?y"},
		{"https://a.test:443/", "http://a.test/", "https://a.test/", "https://a.test/"},
		{"http://a.test:443/", "http://a.test/", "http://a.test:443/", "http://a.test:443/"},
		{"http://u:p@a.test:80//x/../%2f", "http://a.test//x/../%2f", "http://a.test//x/../%2f", "http://a.test//x/../%2f"},
		{"http://a.test/x;?", "http://a.test/x", "http://a.test/x", "http://a.test/x;?"},
		{"http://a.test/x;p;?é", "http://a.test/x;p;?é", "http://a.test/x;p;?é", "http://a.test/x;p;?é"},
		{"http://[2001:DB8::1]/", "http://[2001/", "http://[2001/", "http://[2001:db8::1]/"},
	} {
		keyOf := func(h Hash, m Mode) string {
			return mustArray(t, Config{Members: equals(2), Hash: h, Mode: m}).Explain(request(t, tt.url)).Key
		}
		assert.Equal(t, tt.pre, keyOf(ATS, PreRemap))
		assert.Equal(t, tt.post, keyOf(ATS, PostRemap))
		assert.Equal(t, tt.squid, keyOf(Squid, PreRemap))
		assert.Equal(t, tt.squid, keyOf(Squid, PostRemap))
	}
}

// A change in any answer would reshuffle every array in use, and part it from
// the plugin or Squid. The sums are of this package's own output.
func TestRankingsAndMultipliersNeverChange(t *testing.T) {
	members := weighted(5, 1, 9, 2, 2, 7, 30, 1)
	members[3].Host = strings.Repeat("Long", 15) + ".test"
	for hash, want := range map[Hash]uint32{ATS: 0x148693fd, Squid: 0xcaeafcdd} {
		a, sum := mustArray(t, Config{Members: members, Hash: hash}), crc32.NewIEEE()
		for _, s := range a.ranker.slots {
			fmt.Fprintln(sum, math.Float64bits(s.multiplier))
		}
		for i := range 500 {
			fmt.Fprintln(sum, addrsOf(a.Route(request(t, fmt.Sprintf("http://www.test/é/%d?q=%d", i, i*i))).Hops()))
		}
		assert.Equal(t, want, sum.Sum32(), hash)
	}
}

func TestMultipliersFollowTheFormula(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		weights := rapid.SliceOfN(rapid.IntRange(1, maxWeight), 1, 64).Draw(t, "weights")
		total, product, earlier := float64(sum(weights)), 1.0, 0.0
		for i, x := range multipliers(weights) {
			// The recurrence, solved: it has no subtraction, so it is an independent check.
			n, share := float64(len(weights)-i), float64(weights[i])/total
			require.InEpsilon(t, math.Pow((n*share+earlier)/product, 1/n), x, 1e-6)
			product, earlier = product*x, earlier+share
		}
	})
}

func TestEqualWeightsHaveEqualMultipliers(t *testing.T) {
	for _, n := range []int{1, 3, 49, 107, maxMembers} {
		assert.Equal(t, []float64{1}, slices.Compact(multipliers(slices.Repeat([]int{7}, n))), n)
	}
}

func TestSquidSharesFollowWeights(t *testing.T) {
	const urls = 20_000
	a, wins := mustArray(t, Config{Members: weighted(4, 1, 2, 3), Hash: Squid}), make([]float64, 4)
	for i := range urls {
		wins[a.ranker.Next(nthRequest(i).URL, -1)] += 1.0 / urls
	}
	assert.InDeltaSlice(t, []float64{0.4, 0.1, 0.2, 0.3}, wins, 0.02)
}

func TestDownMembersLeaveTheOthersInOrder(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		members := weighted(rapid.SliceOfN(rapid.IntRange(1, 20), 1, 12).Draw(t, "weights")...)
		a := mustArray(t, Config{Members: members, Hash: rapid.SampledFrom([]Hash{ATS, Squid}).Draw(t, "hash")})
		req := nthRequest(rapid.Int().Draw(t, "url"))
		all := addrsOf(a.Route(req).Hops())
		require.Len(t, all, len(members))

		want := []string{}
		req.Health = new(hoststatus.Table)
		for _, addr := range all {
			if rapid.Bool().Draw(t, "down") {
				req.Health.SetDown(addr, hoststatus.Manual, 0)
			} else {
				want = append(want, addr)
			}
		}
		require.Equal(t, want, addrsOf(a.Route(req).Hops()))
		liveRanking := []string{}
		for _, i := range a.liveRanking(req.URL, req.Health) {
			liveRanking = append(liveRanking, a.members[i].hop.Addr)
		}
		require.Equal(t, want, liveRanking, "a Node ranks as Route does")
	})
}

func TestTieGoesToTheEarlierMember(t *testing.T) {
	host := strings.Repeat("x", 63)
	a := mustArray(t, Config{Members: []Member{{Host: host, Port: 2}, {Host: host, Port: 1}}})
	assert.Equal(t, []string{host + ":2", host + ":1"}, addrsOf(a.Route(nthRequest(1)).Hops()))
	assert.Equal(t, []int{0, 1}, a.ranker.all(nthRequest(1).URL))
}

func TestRouteIncludesSelf(t *testing.T) {
	cfg := Config{Members: []Member{{Host: "A.test"}, {Host: "a.test", TLS: true}}}
	table := new(hoststatus.Table)
	table.SetDown("a.test", hoststatus.SelfDetect, 0)
	for _, mode := range []hoststatus.SelfMode{hoststatus.SkipSelf, hoststatus.DropSelf} {
		a, err := NewArray(cfg, nexthop.Options{Health: table, Self: hoststatus.Self{Names: []string{"a.test"}, Port: 80, Mode: mode}})
		require.NoError(t, err)
		assert.ElementsMatch(t, []nexthop.Hop{
			{Addr: "A.test:80", Scheme: "http", Proxy: true}, {Addr: "a.test:443", Scheme: "https", Proxy: true},
		}, a.Route(nthRequest(1)).Hops())
	}
}

func TestOwnersSpreadOverGroups(t *testing.T) {
	members, groupOf := equals(6), map[string]int{}
	for i := range members {
		members[i].Group = i / 3
		groupOf[members[i].addr()] = i / 3
	}
	a := mustArray(t, Config{Members: members, Replicas: 3})
	for i := range 200 {
		req := nthRequest(i)
		req.Health = new(hoststatus.Table)
		req.Health.SetDown(members[i%6].Host, hoststatus.Manual, 0)
		up := addrsOf(a.Route(req).Hops())
		other := slices.IndexFunc(up, func(addr string) bool { return groupOf[addr] != groupOf[up[0]] })
		third := 1
		if other == 1 {
			third = 2
		}
		require.Equal(t, []string{up[0], up[other], up[third]}, addrsOf(a.Owners(req)))
	}
}

func TestZeroArray(t *testing.T) {
	var a Array
	assert.Empty(t, a.Route(nthRequest(1)).Hops())
	assert.Empty(t, a.Explain(nthRequest(1)).Hops)
	assert.Empty(t, a.Owners(nthRequest(1)))
	assert.Empty(t, a.Pools())
}

func TestExplainSaysWhyARequestStays(t *testing.T) {
	a := mustArray(t, Config{Members: equals(2), HealthCheck: "http://{host}/", Blacklist: []string{"own.test"}})
	assert.Contains(t, a.Explain(request(t, "http://own.test/")).String(), "on the blacklist")
	assert.Empty(t, a.Explain(request(t, "http://other.test/")).Passed)
}

func TestFirstOwnerDoesNotAllocate(t *testing.T) {
	req := request(t, "https://"+strings.Repeat("Host.", 50)+"test:8443/"+strings.Repeat("a", 5000)+";?q")
	for _, cfg := range []Config{{}, {Mode: PostRemap}, {Hash: Squid}} {
		cfg.Members = equals(16)
		var s nexthop.Strategy = mustArray(t, cfg)
		assert.Zero(t, testing.AllocsPerRun(20, func() {
			route := s.Route(req)
			if _, ok := route.Next(); !ok {
				t.Fatal("no owner")
			}
			route.Report(200)
		}))
	}
}

func BenchmarkFirstOwner(b *testing.B) {
	reqs := make([]nexthop.Request, 1<<12)
	for i := range reqs {
		reqs[i] = nthRequest(i)
	}
	for _, hash := range []Hash{ATS, Squid} {
		b.Run(hash.String()+"/16", func(b *testing.B) {
			var s nexthop.Strategy = mustArray(b, Config{Members: equals(16), Hash: hash})
			b.ReportAllocs()
			for i := 0; b.Loop(); i++ {
				route := s.Route(reqs[i%len(reqs)])
				route.Next()
				route.Report(200)
			}
		})
	}
}
