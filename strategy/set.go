package strategy

import (
	"slices"
	"strconv"

	"github.com/cachetier/cachetier/diag"
	"github.com/cachetier/cachetier/nexthop"
)

// A Set is a loaded strategies.yaml. It is safe for concurrent use. The zero
// value is empty.
//
// A Set is itself a strategy. It routes each request by the strategy that
// [nexthop.Request.Strategy] names. Under a [nexthop.Reloader], this lets a
// request pick its strategy from whichever version of the file is current.
type Set struct {
	pools    []*nexthop.Pool
	byName   map[string]*nexthop.Pool
	warnings []diag.Problem
}

var _ nexthop.Inspector = (*Set)(nil)

func newSet(pools []*nexthop.Pool, warnings []diag.Problem) *Set {
	s := &Set{pools: pools, byName: map[string]*nexthop.Pool{}, warnings: warnings}
	for _, p := range pools {
		s.byName[p.Name()] = p
	}
	return s
}

// Get returns the strategy of that exact name, and whether there is one.
func (s *Set) Get(name string) (*nexthop.Pool, bool) {
	p, ok := s.byName[name]
	return p, ok
}

// Names lists the strategies in file order.
func (s *Set) Names() []string {
	names := make([]string, len(s.pools))
	for i, p := range s.pools {
		names[i] = p.Name()
	}
	return names
}

// Warnings returns the problems that did not stop the load, in line order.
func (s *Set) Warnings() []diag.Problem { return slices.Clone(s.warnings) }

// Route implements [nexthop.Strategy]. A request may leave the name out if the
// set has only one strategy. A request with an unknown name gets no hops, and
// does not go direct.
func (s *Set) Route(req nexthop.Request) nexthop.Route {
	switch pool := s.pick(req.Strategy); {
	case pool != nil:
		return pool.Route(req)
	case req.Strategy == "":
		return nexthop.NoRoute(nexthop.UnnamedStrategy)
	}
	return nexthop.NoRoute(nexthop.UnknownStrategy)
}

func (s *Set) pick(name string) *nexthop.Pool {
	if name == "" && len(s.pools) == 1 {
		return s.pools[0]
	}
	return s.byName[name]
}

// Pools returns the strategies in file order. It implements [nexthop.Inspector].
func (s *Set) Pools() []*nexthop.Pool { return slices.Clone(s.pools) }

// Explain implements [nexthop.Inspector].
func (s *Set) Explain(req nexthop.Request) nexthop.Explanation {
	p := s.pick(req.Strategy)
	e := p.Explain(req)
	if p == nil {
		e.Passed = []nexthop.Note{{Subject: "every strategy", Text: "none is named " + strconv.Quote(req.Strategy)}}
	}
	return e
}
