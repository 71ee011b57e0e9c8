package routediff_test

import (
	"fmt"
	"log"
	"slices"
	"strings"
	"testing"
	"testing/fstest"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/cachetier/cachetier/atsconfig"
	"github.com/cachetier/cachetier/nexthop"
	"github.com/cachetier/cachetier/parentconfig"
	"github.com/cachetier/cachetier/routediff"
	"github.com/cachetier/cachetier/strategy"
)

func rules(t *testing.T, text string) nexthop.Strategy {
	s, err := parentconfig.Parse("parent.config", strings.NewReader(text))
	require.NoError(t, err)
	return s
}

func set(t *testing.T, strategies ...string) nexthop.Strategy {
	s, err := strategy.Parse("strategies.yaml", strings.NewReader(
		"hosts: [&a {host: a, protocol: [{port: 80}]}, &b {host: b, protocol: [{port: 80}]}]\nstrategies: ["+strings.Join(strategies, ",")+"]"))
	require.NoError(t, err)
	return s
}

func compare(n int, before, after nexthop.Strategy) *routediff.Report {
	return routediff.Compare(before, after, routediff.Sample(n, 1, before, after))
}

func TestCountsByRule(t *testing.T) {
	report := compare(600,
		rules(t, "dest_host=same parent=a:80\ndest_host=gone parent=a:80\ndest_host=shut parent=a:80"),
		rules(t, "dest_host=shut go_direct=true parent_is_proxy=false\ndest_host=same parent=A:80"))
	assert.Equal(t, routediff.Counts{Requests: 600, Moved: 350, NewlyDirect: 100, NewlyNowhere: 250}, report.Counts)
	assert.Equal(t, []routediff.HopShare{{"a:80", 600, 250}, {"direct", 0, 100}, {"nowhere", 0, 250}}, report.Hops)
	require.Len(t, report.Rules, 3)
	worst := report.Rules[0]
	assert.Equal(t, [3]int{3, 1, 250}, [3]int{worst.Before.Line, worst.After.Line, worst.Moved})
	assert.Regexp(t, `^https?://shut/\w+/\w+$`, worst.Example)
	assert.Zero(t, report.Rules[2].Moved)
}

func TestAcrossFormats(t *testing.T) {
	before := rules(t, "dest_domain=example.org parent=a:80;b:80 round_robin=consistent_hash")
	assert.Zero(t, compare(2000, before, set(t, "{strategy: s, policy: consistent_hash, hash_key: path+query, groups: [[*a, *b]]}")).Moved)
	// A quarter of the sample has a query, and half of those land elsewhere.
	assert.InDelta(t, 0.125, compare(2000, before, set(t, "{strategy: s, policy: consistent_hash, groups: [[*a, *b]]}")).MovedShare(), 0.03)
}

func TestASampleSeesANewSpecifier(t *testing.T) {
	const rule = "dest_domain=. parent=a:80 "
	for _, specifier := range []string{"scheme=http", "port=80-443", "method=get", "time=00:00-22:00", "internal=false", "src_ip=10.0.0.0/9"} {
		assert.Positive(t, compare(1000, rules(t, rule), rules(t, rule+specifier)).NewlyDirect, specifier)
	}
}

func TestRulesThatWereNotReachedAreListed(t *testing.T) {
	s := rules(t, "dest_domain=. parent=a:80\ndest_host=hidden parent=b:80")
	report := compare(10, s, s)
	require.Len(t, report.Unreached, 1)
	assert.Contains(t, report.String(), "parent.config:2: dest_host=hidden")
}

func TestSetsAreComparedByName(t *testing.T) {
	const turns, fixed = "{strategy: x, policy: rr_strict, groups: [[*a, *b]]}", "{strategy: y, policy: first_live, groups: [[*a]]}"
	report := compare(100, set(t, turns, fixed), set(t, turns))
	assert.Equal(t, routediff.Counts{Requests: 100, Moved: 50, NewlyNowhere: 50}, report.Counts)
	assert.Contains(t, report.Hops, routediff.HopShare{Hop: "b:80", Before: 25, After: 25})
}

func TestASampleDependsOnlyOnItsSeed(t *testing.T) {
	s := rules(t, "dest_domain=a parent=a:80")
	sample := func(seed uint64) []nexthop.Request { return slices.Collect(routediff.Sample(7, seed, s, s)) }
	assert.Len(t, sample(1), 7)
	assert.Equal(t, sample(1), sample(1))
	assert.NotEqual(t, sample(1), sample(2))
}

func TestTheExampleMovesAndHidesTheQuery(t *testing.T) {
	const ring = "dest_domain=. parent=a:80;b:80;c:80 round_robin=consistent_hash"
	for _, c := range []struct{ before, after, method, needs string }{
		{ring, ring + " qstring=ignore", "", ""},
		{ring, "url_regex=[?&]token= parent=d:80\n" + ring, "", ""},
		{ring, "url_regex=token=secret parent=d:80\n" + ring, "", "a query that is not shown"},
		{ring, "dest_domain=. method=put parent=d:80\n" + ring, "PUT", "the method PUT"},
	} {
		before, after := rules(t, c.before), rules(t, c.after)
		report := routediff.Compare(before, after, func(yield func(nexthop.Request) bool) {
			for i := range 20 {
				yield(nexthop.Request{Method: c.method, URL: nexthop.URL{Scheme: "http", Host: "h", Path: fmt.Sprint("/", i), Query: fmt.Sprint("token=secret", i)}})
			}
		})
		change := report.Rules[0]
		assert.Equal(t, c.needs, change.ExampleNeeds)
		assert.NotContains(t, change.Example, "secret")
		u, err := nexthop.ParseURL(change.Example)
		require.NoError(t, err)
		again := routediff.Compare(before, after, slices.Values([]nexthop.Request{{URL: u}}))
		assert.Equal(t, c.needs == "", again.Moved == 1, change.Example)
	}
}

func TestChangesToTheFallback(t *testing.T) {
	const closed, open = "dest_domain=. parent=a:80;b:80;c:80 go_direct=false", "dest_domain=. parent=a:80;b:80;c:80"
	for change, want := range map[[2]string]routediff.Counts{
		{closed, open}: {FallbackChanged: 10, NewlyMayGoDirect: 10},
		{open, closed}: {FallbackChanged: 10, NewlyNeverDirect: 10},
		{open, "dest_domain=. parent=a:80;c:80;b:80"}: {FallbackChanged: 10},
		{open, "dest_domain=. parent=a:80;b:80;d:80"}: {FallbackChanged: 10},
		{closed, "dest_domain=. parent=b:80;a:80"}:    {Moved: 10, NewlyMayGoDirect: 10},
		{open, strings.ToUpper(open)}:                 {},
	} {
		want.Requests = 10
		assert.Equal(t, want, compare(10, rules(t, change[0]), rules(t, change[1])).Counts, change)
	}
	assert.Contains(t, compare(10, rules(t, closed), rules(t, open)).String(), "10 may now go direct if their parents fail")
}

func folder(t *testing.T, version atsconfig.Version, remap string) nexthop.Strategy {
	f, err := atsconfig.Loader{Version: version}.LoadFS(fstest.MapFS{
		"remap.config":  {Data: []byte(remap)},
		"parent.config": {Data: []byte("dest_domain=. parent=a:80;b:80;c:80 round_robin=consistent_hash")},
	}, ".")
	require.NoError(t, err)
	return f
}

func TestFolders(t *testing.T) {
	const kept, hidden = "map http://kept/ http://o/\n", "map http://kept/x http://o/\n"
	report := compare(4000, folder(t, 10, kept+hidden+"map http://gone/ http://o/\nmap http://same/ http://o/"),
		folder(t, 10, kept+"map http://same/ http://other/"))
	gone := report.Rules[0]
	assert.Equal(t, [2]int{3, 0}, [2]int{gone.RemapBefore.Line, gone.RemapAfter.Line})
	assert.Equal(t, [2]int{report.Moved, report.Moved}, [2]int{report.NewlyNowhere, report.Hops[len(report.Hops)-1].After})
	assert.Equal(t, "status 404", report.Hops[len(report.Hops)-1].Hop)
	assert.Positive(t, report.Rewritten)
	require.Len(t, report.Unreached, 1)
	assert.Equal(t, "map http://kept/x http://o/", report.Unreached[0].Name)

	const loose = `regex_map http://site\.test/ http://o/`
	upgrade := compare(4000, folder(t, 9, loose), folder(t, 10, loose))
	assert.Positive(t, upgrade.NewlyNowhere, "10 anchors the pattern")
	assert.Greater(t, upgrade.Moved, upgrade.NewlyNowhere, `10 hashes what follows ";"`)
}

func Example() {
	before, err := parentconfig.Parse("old", strings.NewReader("dest_domain=example.com parent=p1:80;p2:80 round_robin=consistent_hash"))
	if err != nil {
		log.Fatal(err)
	}
	after, err := parentconfig.Parse("new", strings.NewReader("dest_domain=example.com parent=p1:80;p2:80;p3:80 round_robin=consistent_hash"))
	if err != nil {
		log.Fatal(err)
	}
	fmt.Print(routediff.Compare(before, after, routediff.Sample(10_000, 1, before, after)))
	// Output:
	// 33.5% of requests change their first hop (3347 of 10000)
	// 0 newly go direct, and 0 newly have nowhere to go
	// 6653 keep their first hop but fall back differently
	//
	// 33.5% moved (3347 of 10000)
	//   before   old:1: dest_domain=example.com
	//   after    new:1: dest_domain=example.com
	//   such as  https://example.com/8grdh7a/f9l7k6q
	//   also     6653 keep their first hop but fall back differently
	//
	// first hop  before                       after
	// p1:80       49.7% ####################   33.2% ##############......
	// p2:80       50.3% ####################   33.3% ##############......
	// p3:80        0.0% ....................   33.5% ##############......
}
