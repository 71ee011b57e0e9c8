package nexthoptest_test

import (
	"fmt"
	"io"
	"log"
	"net/http"
	"runtime"
	"strings"
	"sync"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/cachetier/cachetier/hoststatus"
	"github.com/cachetier/cachetier/nexthop"
	"github.com/cachetier/cachetier/nexthop/nexthoptest"
	"github.com/cachetier/cachetier/strategy"
)

// A recorder collects a test's failures.
type recorder struct {
	testing.TB
	text strings.Builder
}

func (r *recorder) Helper()                           {}
func (r *recorder) Errorf(format string, args ...any) { fmt.Fprintf(&r.text, format, args...) }
func (r *recorder) Fatal(args ...any)                 { r.Fatalf("%s", fmt.Sprint(args...)) }
func (r *recorder) Fatalf(format string, args ...any) {
	r.Errorf(format, args...)
	runtime.Goexit()
}

func failures(s nexthop.Strategy, test func(*nexthoptest.Tester)) string {
	var r recorder
	var done sync.WaitGroup
	done.Add(1)
	go func() {
		defer done.Done()
		test(nexthoptest.New(&r, s))
	}()
	done.Wait()
	return r.text.String()
}

func newPool(opts nexthop.Options) *nexthop.Pool {
	pool, err := nexthop.NewPool(nexthop.Config{
		Name:     "mid",
		Groups:   [][]nexthop.Parent{{{Host: "p1", Port: 80}, {Host: "p2", Port: 80}}},
		Retry:    nexthop.Retry{MarkdownCodes: []int{503}},
		GoDirect: true,
	}, opts)
	if err != nil {
		log.Fatal(err)
	}
	return pool
}

const url = "http://example.com/a"

func TestEachAssertionCanFail(t *testing.T) {
	type tester = *nexthoptest.Tester
	for want, test := range map[string]func(tester){
		`hops: got ["p1:80" "p2:80" "direct"], want []`: func(p tester) { p.Get(url).WantHops() },
		"left out  p1:80: its host status is down":      func(p tester) { p.Down("P1").Get(url).WantFirst("p1:80") },
		`got ["none"], want ["slow start"]`:             func(p tester) { p.Get(url).WantDiverted(nexthop.SlowStart) },
		`Busy("p1"): the strategy has no`:               func(p tester) { p.Busy("p1", 1) },
		`Join("p3:80"): the strategy has no`:            func(p tester) { p.Join("p3:80") },
		"no response to hold":                           func(p tester) { p.Get(url).Replies(nexthop.Canceled).Hold() },
		"may go direct":                                 func(p tester) { p.Get(url).WantNeverDirect() },
		"tried     p1:80: 503: markdown":                func(p tester) { p.Get(url).Replies(503).WantTried("p1:80") },
		"status: got 200, want 503":                     func(p tester) { p.Get(url).WantStatus(503) },
		`reasons: got ["answered"]`:                     func(p tester) { p.Get(url).WantReasons(nexthop.NotSent) },
		`marked down: got []`:                           func(p tester) { p.Get(url).Replies(503).WantMarkdowns("p1:80") },
		"got 1.000, want 0.500":                         func(p tester) { p.Spread(url+"*", 10).WantEven(0.1, "p1:80", "p2:80") },
		"the request may go direct\nmatche":             func(p tester) { p.Spread(url+"*", 10).WantNeverDirect() },
		"no such host:port":                             func(p tester) { p.Spread(url, 1).WantShare("p2", 0, 0) },
		"no such parent":                                func(p tester) { p.Down("p1:81") },
		"not an absolute URL":                           func(p tester) { p.Get("/a") },
		"only once":                                     func(p tester) { p.Get(url).Replies().Replies() },
	} {
		assert.Contains(t, failures(newPool(nexthop.Options{}), test), want)
	}
}

func TestASetNeedsAName(t *testing.T) {
	set, err := strategy.Parse("f", strings.NewReader(`strategies:
- {strategy: open, policy: rr_ip, groups: [&g [{host: p, protocol: [{port: 80}]}]]}
- {strategy: shut, policy: rr_ip, groups: [*g], go_direct: false}`))
	require.NoError(t, err)
	assert.Contains(t, failures(set, func(p *nexthoptest.Tester) { p.Spread(url, 1).WantNeverDirect() }), "Using")
	nexthoptest.New(t, set).Using("shut").Spread(url, 1).WantNeverDirect()
	absent, _ := set.Get("absent")
	assert.Contains(t, failures(absent, nil), "is nil")
}

func TestATesterLeavesTheRealTableAlone(t *testing.T) {
	var live hoststatus.Table
	policy := nexthoptest.New(t, newPool(nexthop.Options{Health: &live, FailThreshold: 1, RetryTime: 1}))
	policy.Down("p2").Get(url).Replies(nexthop.NoConnection).WantTried("p1:80", "direct").WantMarkdowns("p1:80")
	assert.True(t, live.AllUp())

	// A request that is not played does not keep the probe.
	policy.Up("p2").Advance(1).Get(url).WantFirst("p1:80")
	assert.True(t, policy.Get(url).Attempts()[0].Decision.Restore)
}

func TestTransportOutcomes(t *testing.T) {
	for _, outcome := range []nexthop.Outcome{nexthop.NoConnection, nexthop.Timeout, nexthop.Broken, nexthop.Canceled, 418} {
		fake := new(nexthoptest.Transport).Always("direct", outcome).Script("direct", 204)
		for _, want := range []nexthop.Outcome{204, outcome, outcome} {
			r, err := http.NewRequest(http.MethodPost, url, strings.NewReader("x"))
			require.NoError(t, err)
			assert.Equal(t, want, nexthop.OutcomeOf(fake.RoundTrip(r)))
		}
		assert.Equal(t, outcome != nexthop.NoConnection, string(fake.Exchanges()[2].Body) == "x")
	}
}

func ExampleTransport() {
	fake := new(nexthoptest.Transport).Always("p1:80", nexthop.NoConnection).Script("p2:80", 503)
	client := &http.Client{Transport: &nexthop.Transport{Strategy: newPool(nexthop.Options{}), Base: fake}}

	resp, err := client.Get("http://example.com/a")
	if err != nil {
		log.Fatal(err)
	}
	defer resp.Body.Close()
	body, _ := io.ReadAll(resp.Body)
	fmt.Printf("%d from %s, after trying %v\n", resp.StatusCode, body, fake.Tried())
	// Output: 200 from direct, after trying [p1:80 p2:80 direct]
}

func ExampleTester() {
	t := new(recorder) // in a test, this is your *testing.T
	policy := nexthoptest.New(t, newPool(nexthop.Options{}))
	policy.Get("http://example.com/a").Replies(503).WantTried("p1:80", "p2:80")
	policy.Down("p1").Get("http://example.com/a").WantFirst("p1:80") // fails

	fmt.Print(t.text.String())
	// Output:
	// GET http://example.com/a: first hop: got ["p2:80"], want ["p1:80"]
	// matched   mid
	// policy    first_live
	// hop 1     p2:80 (proxy)
	// hop 2     direct
	// left out  p1:80: its host status is down (manual)
	// retry     no connection: next hop; 10 failures in 5m0s mark a parent down
	// retry     sent but no answer: next hop, until 3 attempts have failed this way
	// retry     status 503: next hop, for at most 1 of these; 10 failures in 5m0s mark a parent down
}
