package nexthop_test

import (
	"runtime"
	"sync"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/cachetier/cachetier/hoststatus"
	"github.com/cachetier/cachetier/nexthop"
)

// hold starts a request and leaves it in flight.
func hold(s nexthop.Strategy, req nexthop.Request) (nexthop.Hop, *nexthop.InFlight) {
	route := s.Route(req)
	hop, _ := route.Next()
	inFlight := route.Track()
	route.Report(200)
	return hop, &inFlight
}

func TestLoadBelongsToTheParent(t *testing.T) {
	table := new(hoststatus.Table)
	spellings := []string{"p1", "P1."}
	live, err := nexthop.NewReloader(func() (nexthop.Strategy, error) {
		defer func() { spellings = spellings[1:] }()
		return nexthop.NewPool(nexthop.Config{Groups: groups(spellings[0])}, nexthop.Options{Health: table})
	})
	require.NoError(t, err)
	_, first := hold(live, get("/"))
	require.NoError(t, live.Reload())
	runtime.GC()
	_, second := hold(live, get("/"))
	_, third := hold(newPool(t, nexthop.Config{Groups: groups("p1 p2")}, nexthop.Options{Health: table}), get("/"))
	assert.Equal(t, map[string]int{"p1:80": 3}, table.Loads())

	var ending sync.WaitGroup
	for _, f := range []*nexthop.InFlight{first, first, second, second} {
		ending.Go(f.End)
	}
	ending.Wait()
	assert.Equal(t, map[string]int{"p1:80": 1}, table.Loads())
	third.End()
	assert.Empty(t, table.Loads())
}

func TestTrackCountsOnlyParents(t *testing.T) {
	table := new(hoststatus.Table)
	opts := nexthop.Options{Health: table}
	pool := newPool(t, nexthop.Config{Groups: groups("p1")}, opts)
	unstarted, spent := pool.Route(get("/")), pool.Route(get("/"))
	direct := newPool(t, nexthop.Config{GoDirect: true}, opts).Route(get("/"))
	listed := nexthop.NewRoute(get("/"), nexthop.Hop{Addr: "p1:80"})
	for _, route := range []*nexthop.Route{&spent, &spent, &direct, &listed} {
		route.Next()
	}
	for _, route := range []*nexthop.Route{{}, &unstarted, &spent, &direct, &listed} {
		inFlight := route.Track()
		assert.Empty(t, table.Loads())
		inFlight.End()
	}
}
