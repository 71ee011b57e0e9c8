package hoststatus_test

import (
	"context"
	"errors"
	"net/http"
	"net/http/httptest"
	"net/http/httptrace"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/cachetier/cachetier/hoststatus"
)

func start(t *testing.T, c *hoststatus.Checker) {
	done := make(chan error)
	go func() { done <- c.Run(t.Context()) }()
	t.Cleanup(func() { assert.ErrorIs(t, <-done, context.Canceled) })
}

// pass moves a bubble's clock on, and lets all that is due happen.
func pass(d time.Duration) {
	time.Sleep(d)
	synctest.Wait()
}

func TestRiseAndFall(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var (
			table            hoststatus.Table
			healthy, removed atomic.Bool
			probes           atomic.Int32
		)
		probe := func(context.Context) error {
			if probes.Add(1); healthy.Load() {
				return nil
			}
			return errors.New("ill")
		}
		start(t, &hoststatus.Checker{Table: &table, Interval: time.Second, Jitter: -1, Checks: func() []hoststatus.Check {
			if removed.Load() {
				return nil
			}
			return []hoststatus.Check{{Host: "p.test", Probe: probe}, {Host: "P.test", Probe: probe}}
		}})
		pass(time.Second)
		assert.EqualValues(t, 2, probes.Load(), "one probe a host a round")
		assert.Zero(t, table.Reasons("p.test"))
		pass(time.Second)
		assert.Equal(t, hoststatus.Active, table.Reasons("p.test"))

		table.SetDown("p.test", hoststatus.Manual, 0)
		healthy.Store(true)
		pass(time.Second)
		assert.Equal(t, hoststatus.Active|hoststatus.Manual, table.Reasons("p.test"))
		pass(time.Second)
		assert.Equal(t, hoststatus.Manual, table.Reasons("p.test"), "a check never clears a manual down")

		healthy.Store(false)
		pass(3 * time.Second)
		assert.Equal(t, hoststatus.Active|hoststatus.Manual, table.Reasons("p.test"))
		removed.Store(true)
		pass(time.Second)
		assert.Equal(t, hoststatus.Manual, table.Reasons("p.test"), "the reason goes with its check")
	})
}

func TestJitterAndTimeout(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var table hoststatus.Table
		begin, delays := time.Now(), make(chan time.Duration, 26)
		var checks []hoststatus.Check
		for c := 'a'; c <= 'z'; c++ {
			checks = append(checks, hoststatus.Check{Host: string(c), Probe: func(ctx context.Context) error {
				delays <- time.Since(begin)
				<-ctx.Done()
				return ctx.Err()
			}})
		}
		start(t, &hoststatus.Checker{
			Table: &table, Interval: time.Minute, Jitter: time.Second, Timeout: 2 * time.Second, Fall: 1,
			Checks: func() []hoststatus.Check { return checks },
		})
		pass(time.Second)
		require.Len(t, delays, 26)
		assert.NotEqual(t, <-delays, <-delays)
		assert.Empty(t, table.Statuses())
		pass(2 * time.Second)
		assert.Len(t, table.Statuses(), 26)
	})
}

func TestURLProbes(t *testing.T) {
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if _, password, _ := r.BasicAuth(); r.URL.Path == "/moved" {
			http.Redirect(w, r, "/", http.StatusFound)
		} else if password != "secret" {
			w.WriteHeader(http.StatusForbidden)
		}
	}))
	defer server.Close()
	addr := server.Listener.Addr().String()
	checks := []hoststatus.Check{
		{Host: "up-http", URL: "http://u:secret@" + addr}, {Host: "up-tcp", URL: "tcp://" + addr},
		{Host: "down-403", URL: server.URL}, {Host: "down-302", URL: "http://u:secret@" + addr + "/moved"},
		{Host: "down-malformed", URL: "http://u:secret@[" + addr},
	}
	var table hoststatus.Table
	table.SetDown("up-http", hoststatus.Active, 0)
	table.SetDown("up-tcp", hoststatus.Active, 0)
	changes := make(chan hoststatus.Change, len(checks))
	table.OnChange = func(c hoststatus.Change) { changes <- c }
	start(t, &hoststatus.Checker{Table: &table, Interval: time.Hour, Jitter: -1, Rise: 1, Fall: 1, Checks: func() []hoststatus.Check { return checks }})
	for range checks {
		c := <-changes
		require.Equal(t, strings.HasPrefix(c.Host, "down"), c.Down, c.Host)
		if c.Down {
			assert.NotContains(t, c.Cause.Error(), "secret")
		}
	}
}

func TestCheckerNeedsItsFields(t *testing.T) {
	assert.Error(t, new(hoststatus.Checker).Run(t.Context()))
}

func TestAResolverThatHangsFailsNoCheck(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var table hoststatus.Table
		probe := func(ctx context.Context) error {
			httptrace.ContextClientTrace(ctx).DNSStart(httptrace.DNSStartInfo{Host: "p1"})
			<-ctx.Done()
			return ctx.Err() // all that net/http says
		}
		start(t, &hoststatus.Checker{Table: &table, Checks: func() []hoststatus.Check { return []hoststatus.Check{{Host: "p1", Probe: probe}} }})
		pass(time.Minute)
		assert.Empty(t, table.Statuses())
		assert.Contains(t, table.CheckResults()[0].Error, "lookup p1")
	})
}
