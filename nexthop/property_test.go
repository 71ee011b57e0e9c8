package nexthop_test

import (
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/cachetier/cachetier/hoststatus"
	"github.com/cachetier/cachetier/nexthop"
)

// randomConfig draws from few hosts, so that groups overlap and names collide.
func randomConfig(r *rand.Rand) nexthop.Config {
	cfg := nexthop.Config{
		Policy: nexthop.Policy(r.IntN(6)), RingMode: nexthop.RingMode(r.IntN(5)), GoDirect: r.IntN(2) == 0,
		Groups: make([][]nexthop.Parent, 1+r.IntN(4)), Hash: nexthop.Hash{Replicas: 1 + r.IntN(20)},
	}
	if cfg.RingMode == nexthop.PeeringRing {
		cfg.Policy, cfg.Groups = nexthop.ConsistentHash, make([][]nexthop.Parent, 2)
	}
	for i := range cfg.Groups {
		for range 1 + r.IntN(1<<r.IntN(8)) {
			cfg.Groups[i] = append(cfg.Groups[i], nexthop.Parent{Host: fmt.Sprint("p", r.IntN(70)), Port: uint16(80 + r.IntN(2)), Weight: float64(r.IntN(4))})
		}
	}
	return cfg
}

func TestARouteHasEachUsableHopOnceAndEnds(t *testing.T) {
	r := rand.New(rand.NewPCG(1, 1))
	for range 500 {
		cfg, table := randomConfig(r), new(hoststatus.Table)
		for range r.IntN(1 << r.IntN(8)) {
			table.SetDown(fmt.Sprint("p", r.IntN(70)), hoststatus.Manual, 0)
		}
		self := hoststatus.Self{Names: []string{"p0"}, Mode: hoststatus.SelfMode(r.IntN(2))}
		pool := newPool(t, cfg, nexthop.Options{Health: table, Self: self})
		req := get(fmt.Sprint("/", r.Int()))
		req.Client = netip.AddrFrom4([4]byte{10, 0, 0, byte(r.Int())})

		route := pool.Route(req)
		listed := route.Hops()
		followed := []nexthop.Hop{}
		for hop, ok := route.Next(); ok; hop, ok = route.Next() {
			if slices.Contains(followed, hop) {
				t.Fatalf("%v came twice from %+v", hop, cfg)
			}
			followed = append(followed, hop)
			if len(followed) < 4 {
				require.Equal(t, listed[len(followed):], route.Hops(), "%+v", cfg)
			}
		}
		require.Equal(t, listed, followed, "%+v", cfg)

		want := slices.DeleteFunc(pool.Parents(), func(addr string) bool {
			return table.Reasons(addr) != 0 || nexthop.Hop{Addr: addr}.Host() == "p0"
		})
		var got []string
		for i, hop := range listed {
			if require.Equal(t, cfg.GoDirect && i == len(listed)-1, hop.Direct); !hop.Direct {
				got = append(got, hop.Addr)
			}
		}
		if cfg.RingMode == nexthop.PeeringRing {
			require.Subset(t, want, got)
		} else {
			require.Equal(t, slices.Sorted(slices.Values(want)), slices.Sorted(slices.Values(got)), "%+v", cfg)
		}
	}
}

func firstHops(pool *nexthop.Pool, table *hoststatus.Table, n int) []string {
	hops := make([]string, n)
	for i := range hops {
		req := get(fmt.Sprint("/video/", i))
		req.Health = table
		hop, _ := pool.Route(req).Peek()
		hops[i] = hop.Host()
	}
	return hops
}

func TestADownHostMovesOnlyItsKeys(t *testing.T) {
	r := rand.New(rand.NewPCG(2, 2))
	for _, policy := range []nexthop.Policy{nexthop.ConsistentHash, nexthop.JumpHash} {
		for range 10 {
			size := 3 + r.IntN(8)
			pool := newPool(t, nexthop.Config{Groups: groups(numbered("p", size)), Policy: policy}, nexthop.Options{})
			down := fmt.Sprint("p", r.IntN(size))
			before, after := firstHops(pool, nil, 10000), firstHops(pool, tableWithDown(down), 10000)
			gained, moved := map[string]int{}, 0
			for i := range before {
				if before[i] != after[i] {
					gained[after[i]]++
					moved++
				}
				if (before[i] == down) != (before[i] != after[i]) {
					t.Fatalf("%v with %s down: a key went from %s to %s", policy, down, before[i], after[i])
				}
			}
			require.Len(t, gained, size-1)
			for _, n := range gained {
				assert.InEpsilon(t, moved/(size-1), n, 0.45, "%v spreads them", policy)
			}
		}
	}
}

func TestSharesFollowWeights(t *testing.T) {
	r := rand.New(rand.NewPCG(3, 3))
	for range 10 {
		cfg, total := nexthop.Config{Groups: groups(numbered("p", 2+r.IntN(6))), Policy: nexthop.ConsistentHash}, 0.0
		for i := range cfg.Groups[0] {
			cfg.Groups[0][i].Weight = 1 + 4*r.Float64()
			total += cfg.Groups[0][i].Weight
		}
		counts := map[string]float64{}
		for _, host := range firstHops(newPool(t, cfg, nexthop.Options{}), nil, 20000) {
			counts[host]++
		}
		for _, p := range cfg.Groups[0] {
			assert.InEpsilon(t, p.Weight/total, counts[p.Host]/20000, 0.15)
		}
	}
}

func TestJumpHashGrowsAtTheEnd(t *testing.T) {
	hops := func(size int) []string {
		return firstHops(newPool(t, nexthop.Config{Groups: groups(numbered("p", size)), Policy: nexthop.JumpHash}, nexthop.Options{}), nil, 5000)
	}
	before, after, moved := hops(4), hops(5), 0
	for i := range before {
		if before[i] != after[i] {
			require.Equal(t, "p4", after[i])
			moved++
		}
	}
	assert.InDelta(t, 1000, moved, 100)
}
