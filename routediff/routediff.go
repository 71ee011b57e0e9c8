// Package routediff measures what a change of routing policy would move.
//
// A request whose first hop changes is a cache miss at its new parent, so the
// share that moves is the cost of the change. The two strategies need not come
// from the same format.
package routediff

import (
	"cmp"
	"iter"
	"maps"
	"slices"

	"github.com/cachetier/cachetier/diag"
	"github.com/cachetier/cachetier/internal/dryrun"
	"github.com/cachetier/cachetier/internal/hostname"
	"github.com/cachetier/cachetier/nexthop"
)

// A Report compares the first hops that two strategies give the same requests.
type Report struct {
	Counts
	Rules []RuleChange `json:"rules"` // most moved first
	Hops  []HopShare   `json:"hops"`  // by name

	// Unreached lists the rules that took no request, so that the report says
	// nothing about them. It is for strategies that are a [nexthop.Inspector].
	Unreached []Rule `json:"unreached"`
}

// Counts are numbers of requests.
type Counts struct {
	Requests     int `json:"requests"`
	Moved        int `json:"moved"`         // their first hop changes
	NewlyDirect  int `json:"newly_direct"`  // of Moved, those that now start direct
	NewlyNowhere int `json:"newly_nowhere"` // of Moved, those that now have no hop
}

// MovedShare returns the share of requests that move, from 0 to 1.
func (c Counts) MovedShare() float64 { return float64(c.Moved) / float64(max(c.Requests, 1)) }

// A RuleChange counts the requests that took one rule before, and one after.
type RuleChange struct {
	Before Rule `json:"before"`
	After  Rule `json:"after"`
	Counts

	// Example is the URL of a request that moves, without its query, which may
	// hold a credential.
	Example string `json:"example,omitempty"`
}

// A Rule is a rule or named strategy. It is zero if the route had no pool.
type Rule struct {
	Name string `json:"name"`
	diag.Position
}

// A HopShare counts the requests that start at one hop.
type HopShare struct {
	Hop    string `json:"hop"` // host:port in lower case, "direct" or "nowhere"
	Before int    `json:"before"`
	After  int    `json:"after"`
}

// Compare routes each request by both strategies. It sends nothing and records
// no failure, but each request takes a turn of a Strict or Latched policy, so
// give it strategies that are not serving traffic.
func Compare(before, after nexthop.Strategy, requests iter.Seq[nexthop.Request]) *Report {
	var (
		report = new(Report)
		rules  = map[[2]Rule]*RuleChange{}
		hops   = map[string]*HopShare{}
	)
	share := func(hop string) *HopShare {
		if hops[hop] == nil {
			hops[hop] = &HopShare{Hop: hop}
		}
		return hops[hop]
	}
	for req := range requests {
		oldRule, oldHop := first(before, req)
		newRule, newHop := first(after, req)
		share(oldHop).Before++
		share(newHop).After++

		change := rules[[2]Rule{oldRule, newRule}]
		if change == nil {
			change = &RuleChange{Before: oldRule, After: newRule}
			rules[[2]Rule{oldRule, newRule}] = change
		}
		report.count(oldHop, newHop)
		change.count(oldHop, newHop)
		if oldHop != newHop && change.Example == "" {
			u := req.URL
			change.Example = nexthop.URL{Scheme: u.Scheme, Host: u.Host, Port: u.Port, Path: u.Path}.String()
		}
	}
	report.Rules, report.Hops = []RuleChange{}, []HopShare{}
	for _, change := range rules {
		report.Rules = append(report.Rules, *change)
	}
	slices.SortFunc(report.Rules, func(a, b RuleChange) int {
		return cmp.Or(cmp.Compare(b.Moved, a.Moved), a.Before.compare(b.Before), a.After.compare(b.After))
	})
	for _, hop := range slices.Sorted(maps.Keys(hops)) {
		report.Hops = append(report.Hops, *hops[hop])
	}
	report.Unreached = unreached(report.Rules, before, after)
	return report
}

func unreached(changes []RuleChange, strategies ...nexthop.Strategy) []Rule {
	seen, rules := map[Rule]bool{}, []Rule{}
	for _, c := range changes {
		seen[c.Before], seen[c.After] = true, true
	}
	for _, s := range strategies {
		in, ok := s.(nexthop.Inspector)
		if !ok {
			continue
		}
		for _, pool := range in.Pools() {
			// A pool with a file and no line is for requests that match nothing.
			if rule := (Rule{pool.Name(), pool.Source()}); !seen[rule] && (rule.Line > 0 || rule.File == "") {
				seen[rule], rules = true, append(rules, rule)
			}
		}
	}
	return rules
}

func first(s nexthop.Strategy, req nexthop.Request) (rule Rule, hop string) {
	route := s.Route(req)
	if pool := route.Pool(); pool != nil {
		rule = Rule{pool.Name(), pool.Source()}
	}
	return rule, hostname.Lower(dryrun.First(route))
}

func (c *Counts) count(before, after string) {
	c.Requests++
	if before == after {
		return
	}
	c.Moved++
	switch after {
	case nexthop.Hop{Direct: true}.String():
		c.NewlyDirect++
	case dryrun.Nowhere:
		c.NewlyNowhere++
	}
}

func (r Rule) compare(other Rule) int {
	return cmp.Or(cmp.Compare(r.File, other.File), cmp.Compare(r.Line, other.Line), cmp.Compare(r.Name, other.Name))
}
