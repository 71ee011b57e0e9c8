package nexthop_test

import (
	"context"
	"crypto/tls"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/cachetier/cachetier/internal/dryrun"
	"github.com/cachetier/cachetier/nexthop"
)

type outcomes = []nexthop.Outcome

func play(s nexthop.Strategy, req nexthop.Request, script ...nexthop.Outcome) []nexthop.Attempt {
	attempts, _ := dryrun.Start(s.Route(req)).Play(script)
	return attempts
}

func TestDecisions(t *testing.T) {
	const refused, timeout, broken = nexthop.NoConnection, nexthop.Timeout, nexthop.Broken
	for _, c := range []struct {
		method   string
		oneShot  bool
		opts     nexthop.Options
		script   outcomes // the last one stops the route
		reason   nexthop.Reason
		failures int
	}{
		{script: outcomes{500}, reason: nexthop.Answered},
		{script: outcomes{404, 404}, reason: nexthop.LimitReached},
		{script: outcomes{503, 404, 503}, reason: nexthop.LimitReached, failures: 1},
		{script: outcomes{502, 502, 502}, reason: nexthop.LimitReached, failures: 1}, // in both lists
		{script: outcomes{refused, refused, refused, refused, refused, refused}, reason: nexthop.NoHopLeft, failures: 5},
		{script: outcomes{refused, refused, refused, refused, refused, 503}, reason: nexthop.Answered, failures: 5},
		{script: outcomes{timeout, broken, refused, timeout}, reason: nexthop.LimitReached, failures: 1},
		{script: outcomes{timeout}, opts: nexthop.Options{MaxSentFailures: 1}, reason: nexthop.LimitReached},
		{script: outcomes{timeout, broken, 200}, opts: nexthop.Options{CountTimeouts: true}, reason: nexthop.Answered, failures: 1},
		{script: outcomes{refused, 503, 200}, opts: nexthop.Options{NoMarkdown: true}, reason: nexthop.Answered},
		{script: outcomes{nexthop.Canceled}, reason: nexthop.GaveUp},
		{method: "POST", script: outcomes{refused, timeout}, reason: nexthop.NotRepeatable, failures: 1},
		{method: "POST", script: outcomes{503}, reason: nexthop.NotRepeatable},
		{method: "PUT", script: outcomes{404, broken}, reason: nexthop.NotRepeatable},
		{method: "head", script: outcomes{broken, 200}, reason: nexthop.Answered},
		{oneShot: true, script: outcomes{refused, 404}, reason: nexthop.NotRepeatable, failures: 1},
	} {
		pool := newPool(t, nexthop.Config{
			Groups: groups("a b c d e"), GoDirect: true, Retry: nexthop.Retry{SimpleCodes: []int{404, 502}, MarkdownCodes: []int{502, 503}},
		}, c.opts)
		attempts := play(pool, nexthop.Request{Method: c.method, OneShot: c.oneShot}, c.script...)
		require.Len(t, attempts, len(c.script), "%+v", c)
		failures := 0
		for _, a := range attempts {
			if a.Decision.Failure {
				failures++
			}
		}
		assert.Equal(t, c.reason, attempts[len(attempts)-1].Decision.Reason, "%+v", c)
		assert.Equal(t, c.failures, failures, "%+v", c)
	}
}

func TestTheLastParentsMarkdownCodeCounts(t *testing.T) {
	pool := newPool(t, nexthop.Config{Groups: groups("a"), Retry: nexthop.Retry{MarkdownCodes: []int{503}}}, nexthop.Options{})
	assert.Equal(t, nexthop.Decision{Reason: nexthop.NoHopLeft, Failure: true}, play(pool, get("/"), 503)[0].Decision)
}

func TestMarkdownAndProbe(t *testing.T) {
	table, now := tableWithClock()
	pool := newPool(t, nexthop.Config{Groups: groups("a b"), Retry: nexthop.Retry{MarkdownCodes: []int{503}}}, nexthop.Options{Health: table})
	for i := range 10 {
		play(pool, get("/"), 200) // resets nothing
		assert.Equal(t, i == 9, play(pool, get("/"), nexthop.NoConnection)[0].Decision.Markdown)
	}
	for _, failure := range (outcomes{nexthop.Timeout, 503, nexthop.NoConnection}) {
		*now = now.Add(299 * time.Second)
		assert.Equal(t, "b", order(pool, get("/")))
		*now = now.Add(time.Second)
		assert.Equal(t, "a b", order(pool, get("/")))
		assert.True(t, play(pool, nexthop.Request{Method: "POST"}, failure)[0].Decision.Failure)
	}
	*now = now.Add(300 * time.Second)
	probe := pool.Route(get("/"))
	probe.Next()
	assert.Equal(t, "b", order(pool, get("/")), "one probe at a time")
	probe.Report(nexthop.Canceled)
	assert.True(t, play(pool, get("/"), 500)[0].Decision.Restore)
	assert.Empty(t, table.Markdowns())
}

func TestASecondReportChangesNothing(t *testing.T) {
	table, _ := tableWithClock()
	route := newPool(t, nexthop.Config{Groups: groups("a b")}, nexthop.Options{Health: table}).Route(get("/"))
	route.Next()
	assert.True(t, route.Report(nexthop.NoConnection).Retry)
	assert.False(t, route.Report(nexthop.NoConnection).Retry)
	assert.Equal(t, 1, table.Markdowns()[0].Failures)
}

func TestOutcomeOf(t *testing.T) {
	assert.Equal(t, nexthop.Outcome(418), nexthop.OutcomeOf(&http.Response{StatusCode: http.StatusTeapot}, nil))
	for err, want := range map[error]nexthop.Outcome{
		&net.OpError{Op: "dial", Err: context.DeadlineExceeded}: nexthop.NoConnection,
		&net.OpError{Op: "proxyconnect", Err: io.EOF}:           nexthop.NoConnection,
		&net.DNSError{}: nexthop.NoConnection,
		&tls.CertificateVerificationError{Err: io.EOF}:          nexthop.NoConnection,
		&net.OpError{Op: "read", Err: context.DeadlineExceeded}: nexthop.Timeout,
		fmt.Errorf("dial: %w", context.Canceled):                nexthop.Canceled,
		io.ErrUnexpectedEOF:                                     nexthop.Broken,
	} {
		assert.Equal(t, want, nexthop.OutcomeOf(nil, &url.Error{Err: err}), "%#v", err)
	}
}
