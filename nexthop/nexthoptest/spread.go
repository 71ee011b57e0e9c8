package nexthoptest

import (
	"cmp"
	"fmt"
	"maps"
	"math"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/cachetier/cachetier/internal/dryrun"
	"github.com/cachetier/cachetier/internal/sample"
	"github.com/cachetier/cachetier/nexthop"
)

// A Spread counts the first hops of many requests. Its shares are from 0 to 1.
type Spread struct {
	t        testing.TB
	strategy nexthop.Strategy
	counts   map[string]int
	total    int
	first    *Call // to explain a failure
	direct   *Call // the first that may go direct, if any
}

// Spread routes n GETs. Each has a random client address, and its URL is pattern
// with every "*" replaced by a random word. The requests are the same on every
// run.
func (t *Tester) Spread(pattern string, n int) *Spread {
	t.t.Helper()
	if n < 1 {
		t.t.Fatal("nexthoptest: Spread needs at least one request")
	}
	s := &Spread{t: t.t, strategy: t.strategy, counts: map[string]int{}, total: n}
	r := rand.New(rand.NewPCG(1, 1))
	for range n {
		req := t.prepare(strings.ReplaceAll(pattern, "*", sample.Word(r)), nexthop.Request{Client: sample.Client(r)})
		explain := func() *Call { return &Call{t: t.t, request: req, explanation: nexthop.Explain(t.strategy, req)} }
		route := t.strategy.Route(req)
		if s.first == nil {
			s.first = explain()
		}
		if s.direct == nil && slices.ContainsFunc(route.Hops(), isDirect) {
			s.direct = explain()
		}
		s.counts[dryrun.First(route)]++
	}
	return s
}

// Share returns the share of requests that start at hop. The hop "nowhere"
// stands for requests that have none.
func (s *Spread) Share(hop string) float64 { return float64(s.counts[hop]) / float64(s.total) }

// WantShare asserts that a hop's share is within tolerance of share.
func (s *Spread) WantShare(hop string, share, tolerance float64) *Spread {
	s.t.Helper()
	if hop != "direct" && hop != dryrun.Nowhere && (!strings.Contains(hop, ":") || !dryrun.HasParent(s.strategy, hop)) {
		s.t.Errorf("nexthoptest: WantShare(%q): the strategy has no such host:port", hop)
	}
	if !(math.Abs(s.Share(hop)-share) <= tolerance) {
		var all strings.Builder
		for _, name := range slices.Sorted(maps.Keys(s.counts)) {
			fmt.Fprintf(&all, "\n%-9s %s: %.3f", "share", name, s.Share(name))
		}
		s.first.fail(fmt.Sprintf("and %d like it: share of %s: got %.3f, want %.3f ± %.3f%s", s.total-1, hop, s.Share(hop), share, tolerance, &all))
	}
	return s
}

// WantEven asserts that the hops share all the requests equally, each to within
// tolerance.
func (s *Spread) WantEven(tolerance float64, hops ...string) *Spread {
	s.t.Helper()
	if len(hops) == 0 {
		s.t.Errorf("nexthoptest: WantEven needs the hops")
	}
	for _, hop := range hops {
		s.WantShare(hop, 1/float64(len(hops)), tolerance)
	}
	return s
}

// WantNeverDirect asserts that no request would go direct even if every parent
// failed.
func (s *Spread) WantNeverDirect() *Spread {
	s.t.Helper()
	cmp.Or(s.direct, s.first).WantNeverDirect()
	return s
}
