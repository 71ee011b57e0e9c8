package nexthop_test

import (
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/cachetier/cachetier/hoststatus"
	"github.com/cachetier/cachetier/nexthop"
)

func refuseFirst(s nexthop.Strategy) {
	route := s.Route(get("/"))
	route.Next()
	route.Report(nexthop.NoConnection)
}

func TestStatusIsSpeltAsConfigured(t *testing.T) {
	table, now := tableWithClock()
	table.SetDown("p2", hoststatus.Manual, 0)
	pool := newPool(t, nexthop.Config{Groups: groups("P1.Test. P2 P3 me")}, nexthop.Options{Health: table, FailThreshold: 1, Self: named("me")})
	refuseFirst(pool)
	flood(t, pool, 2)
	*now = now.AddDate(0, 0, 1) // a probe that is due does not make it up
	status := pool.Status()
	assert.Equal(t, []nexthop.ParentStatus{
		{Addr: "P1.Test.:80", MarkedDown: true}, {Addr: "P2:80", Reasons: hoststatus.Manual},
		{Addr: "P3:80", InFlight: 2}, {Addr: "me:80", Reasons: hoststatus.SelfDetect},
	}, status)
	for i, s := range status {
		assert.Equal(t, i == 2, s.Up(), s.Addr)
	}
}

func TestUnnamedPoolsKeepTheirMarkdowns(t *testing.T) {
	lists := []string{"a1 a2 a3", "b1 a1 b2"}
	live, err := nexthop.NewReloader(func() (nexthop.Strategy, error) {
		pools, err := nexthop.NewPools([]nexthop.Config{{Groups: groups(lists[0])}, {Groups: groups(lists[1])}}, nexthop.Options{FailThreshold: 1})
		return firstOf{pools[0], pools}, err
	})
	require.NoError(t, err)
	markedDown := func() (addrs [2][]string) {
		for i, pool := range live.Pools() {
			for _, s := range pool.Status() {
				if s.MarkedDown {
					addrs[i] = append(addrs[i], s.Addr)
				}
			}
		}
		return addrs
	}
	refuseFirst(live)
	refuseFirst(live)
	for _, step := range []struct {
		lists []string
		want  []string
	}{
		{[]string{"a1 a2 a3 a4", "b1 a1 b2 b3"}, []string{"a1:80", "a2:80"}},
		{[]string{"a1 a3 a4", "b1 a1"}, []string{"a1:80"}},
		{[]string{"a1 a2 a3 a4", "b1 a1"}, []string{"a1:80"}},
	} {
		lists = step.lists
		require.NoError(t, live.Reload())
		assert.Equal(t, [2][]string{step.want, nil}, markedDown(), lists)
	}
	assert.Equal(t, "a2 a3 a4", order(live, get("/")))
}

// firstOf has several pools, and routes by one.
type firstOf struct {
	*nexthop.Pool
	all []*nexthop.Pool
}

func (f firstOf) Pools() []*nexthop.Pool { return append([]*nexthop.Pool{}, f.all...) }

func TestANilPoolAnswers(t *testing.T) {
	for _, pool := range []*nexthop.Pool{nil, {}} {
		assert.Empty(t, pool.Name())
		assert.Zero(t, pool.Source())
		assert.Empty(t, pool.Parents())
		assert.Empty(t, pool.Status())
		assert.Empty(t, pool.Warnings())
		assert.Empty(t, pool.Explain(get("/")).Hops)
		assert.NotContains(t, pool.Pools(), (*nexthop.Pool)(nil))
	}
}

func TestParseParent(t *testing.T) {
	for addr, want := range map[string]nexthop.Parent{"P1.test:8080": {Host: "P1.test", Port: 8080}, "[::1]:80": {Host: "::1", Port: 80}} {
		got, err := nexthop.ParseParent(addr)
		require.NoError(t, err)
		assert.Equal(t, want, got)
	}
	for _, addr := range []string{"", "p1", "p1:", ":80", "p1:0", "p1:65536", "p1:http", "::1", "::1:80", "http://p1:80", "u:secret@p1:80", "p1:80\n", " p1:80"} {
		_, err := nexthop.ParseParent(addr)
		require.Error(t, err, addr)
		assert.NotContains(t, err.Error(), "secret")
	}
}
