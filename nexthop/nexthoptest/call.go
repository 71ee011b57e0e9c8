package nexthoptest

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/cachetier/cachetier/internal/dryrun"
	"github.com/cachetier/cachetier/nexthop"
)

// A Call is one routed request. Its methods return it, so that they chain.
type Call struct {
	t           testing.TB
	tester      *Tester
	request     nexthop.Request
	explanation nexthop.Explanation // as things stood when it arrived
	run         *dryrun.Run         // nil once played or overtaken

	played   bool
	attempts []nexthop.Attempt
	status   int
}

// WantHops asserts the whole route. With no arguments, it asserts that the
// request has nowhere to go.
func (c *Call) WantHops(hops ...string) *Call {
	c.t.Helper()
	return want(c, "hops", dryrun.Names(c.explanation.Hops), hops)
}

// WantFirst asserts the first hop.
func (c *Call) WantFirst(hop string) *Call {
	c.t.Helper()
	hops := c.explanation.Hops
	return want(c, "first hop", dryrun.Names(hops[:min(len(hops), 1)]), []string{hop})
}

// WantNeverDirect asserts that the request would not go direct even if every
// parent failed. It also fails if no rule or strategy took the request.
func (c *Call) WantNeverDirect() *Call {
	c.t.Helper()
	switch e := c.explanation; {
	case slices.ContainsFunc(e.Hops, isDirect):
		c.fail("the request may go direct")
	case e.Name == "" && len(e.Hops) == 0:
		c.fail("no strategy took the request; name one with Using")
	}
	return c
}

func isDirect(h nexthop.Hop) bool { return h.Direct }

// Replies simulates the request's attempts. Each attempt gets the next of the
// outcomes, such as 503 or [nexthop.NoConnection], and any further attempt gets
// 200. Failures are recorded, so they can mark a parent down for later requests.
// Call it at most once, before the Tester's next request. The assertions on
// attempts, such as WantTried, call it if you have not.
func (c *Call) Replies(outcomes ...nexthop.Outcome) *Call {
	c.t.Helper()
	if c.run == nil {
		c.t.Fatal("nexthoptest: a request can be played only once, and only before the next is made")
		return c
	}
	c.attempts, c.status = c.run.Play(outcomes)
	c.run, c.played = nil, true
	return c
}

// Attempts returns each attempt with its decision, for checks of your own.
func (c *Call) Attempts() []nexthop.Attempt {
	c.t.Helper()
	if !c.played {
		c.Replies()
	}
	return slices.Clone(c.attempts)
}

// WantTried asserts the hops that were attempted.
func (c *Call) WantTried(hops ...string) *Call {
	c.t.Helper()
	return want(c, "tried", dryrun.Tried(c.Attempts()), hops)
}

// WantReasons asserts the reason for the decision after each attempt.
func (c *Call) WantReasons(reasons ...nexthop.Reason) *Call {
	c.t.Helper()
	var got []nexthop.Reason
	for _, a := range c.Attempts() {
		got = append(got, a.Decision.Reason)
	}
	return want(c, "reasons", got, reasons)
}

// WantMarkdowns asserts which hops this request marked down.
func (c *Call) WantMarkdowns(hops ...string) *Call {
	c.t.Helper()
	marked := slices.DeleteFunc(c.Attempts(), func(a nexthop.Attempt) bool { return !a.Decision.Markdown })
	return want(c, "marked down", dryrun.Tried(marked), hops)
}

// WantStatus asserts the status that the caller gets. Zero means an error.
func (c *Call) WantStatus(status int) *Call {
	c.t.Helper()
	if c.Attempts(); c.status != status {
		c.fail(fmt.Sprintf("status: got %d, want %d", c.status, status))
	}
	return c
}

func want[T ~string](c *Call, what string, got, wanted []T) *Call {
	c.t.Helper()
	if !slices.Equal(got, wanted) {
		c.fail(fmt.Sprintf("%s: got %q, want %q", what, got, wanted))
	}
	return c
}

func (c *Call) fail(message string) {
	c.t.Helper()
	var attempts strings.Builder
	for _, a := range c.attempts {
		fmt.Fprintf(&attempts, "%-9s %s: %s: %s\n", "tried", a.Hop, a.Outcome, a.Decision.Reason)
	}
	c.t.Errorf("%s %s: %s\n%s%s", cmp.Or(c.request.Method, "GET"), c.request.URL, message, c.explanation, &attempts)
}
