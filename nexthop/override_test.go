package nexthop_test

import (
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/cachetier/cachetier/internal/dryrun"
	"github.com/cachetier/cachetier/nexthop"
)

func TestAnOverrideSharesItsPoolsMarkdowns(t *testing.T) {
	groups := [][]nexthop.Parent{{{Host: "a", Port: 80}, {Host: "b", Port: 80}}}
	pool, err := nexthop.NewPool(nexthop.Config{Groups: groups, GoDirect: true}, nexthop.Options{})
	require.NoError(t, err)
	strict := pool.With(nexthop.Override{FailThreshold: 1, NoDirect: true})
	names := func(p *nexthop.Pool) []string { return dryrun.Names(p.Route(nexthop.Request{}).Hops()) }

	dryrun.Start(pool.Route(nexthop.Request{})).Play([]nexthop.Outcome{nexthop.NoConnection})
	assert.Equal(t, []string{"a:80", "b:80"}, names(strict))
	dryrun.Start(strict.Route(nexthop.Request{})).Play([]nexthop.Outcome{nexthop.NoConnection})
	assert.Equal(t, []string{"b:80", "direct"}, names(pool))
	assert.Empty(t, names((*nexthop.Pool)(nil).With(nexthop.Override{})))
}
