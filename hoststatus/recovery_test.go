package hoststatus_test

import (
	"context"
	"errors"
	"net/http"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/cachetier/cachetier/hoststatus"
	"github.com/cachetier/cachetier/internal/overload"
)

func failing(table *hoststatus.Table) (list []string) {
	for _, m := range table.Markdowns() {
		list = append(list, m.Scope+" "+m.Addr)
	}
	return list
}

func TestMarkingUpEndsMarkdownsInEveryScope(t *testing.T) {
	for name, markUp := range map[string]func(*hoststatus.Table, string){
		"method": func(table *hoststatus.Table, host string) { table.MarkUp(host, hoststatus.Manual) },
		"handler": func(table *hoststatus.Table, host string) {
			serve(&hoststatus.Handler{Table: table, Authorize: func(*http.Request) bool { return true }}, "POST", "status=up&host="+host, nil)
		},
	} {
		table, _ := newTable()
		table.SetDown("p1", hoststatus.Manual|hoststatus.Local, 0)
		table.Fail("a", "p1:80", 1, time.Hour)
		table.Fail("b", "p1:80", 2, time.Hour)
		table.Fail("b", "p1:81", 1, time.Hour)
		table.Fail("b", "p10:80", 1, time.Hour)
		table.Fail("c", "[::1]:80", 1, time.Hour)

		table.SetUp("p1", hoststatus.Active)
		assert.Len(t, failing(table), 5, "SetUp leaves them")
		markUp(table, "p1:81")
		assert.Equal(t, []string{"a p1:80", "b p10:80", "b p1:80", "c [::1]:80"}, failing(table), name)
		markUp(table, "P1.")
		markUp(table, "::1")
		assert.Equal(t, []string{"b p10:80"}, failing(table), name)
		view := table.View("a")
		assert.False(t, view.HasMarkdown("p1:80"), name)
		assert.Equal(t, hoststatus.Local, table.Reasons("p1"), name)
	}
}

func TestACheckShowsItsResultAndEndsMarkdowns(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var (
			table        hoststatus.Table
			ill, removed atomic.Bool
		)
		checks := []hoststatus.Check{{Host: "P1", Probe: func(context.Context) error {
			if ill.Load() {
				return errors.New("ill")
			}
			return nil
		}}}
		table.Fail("a", "p1:80", 1, time.Hour)
		start(t, &hoststatus.Checker{Table: &table, Interval: time.Second, Jitter: -1, Fall: 1, Checks: func() []hoststatus.Check {
			if removed.Load() {
				return nil
			}
			return checks
		}})
		pass(5 * time.Second)
		assert.Equal(t, []hoststatus.CheckResult{{Host: "p1", Time: time.Now(), Healthy: true}}, table.CheckResults())
		assert.Len(t, failing(&table), 1, "a check that never failed knows nothing of what the requests saw")

		ill.Store(true)
		pass(time.Second)
		assert.Equal(t, []hoststatus.CheckResult{{Host: "p1", Time: time.Now(), Error: "ill"}}, table.CheckResults())
		assert.Contains(t, serve(&hoststatus.Handler{Table: &table}, "GET", "", nil).Body.String(), `"error": "ill"`)
		ill.Store(false)
		pass(time.Second)
		assert.Len(t, failing(&table), 1, "one success is not enough")
		pass(time.Second)
		assert.True(t, table.AllUp())

		removed.Store(true)
		pass(time.Second)
		assert.Empty(t, table.CheckResults())
	})
}

func TestOnEditFollowsWhatIsSaved(t *testing.T) {
	table, _ := newTable()
	changes, edits := 0, 0
	table.OnChange = func(hoststatus.Change) { changes++ }
	table.OnEdit = func() { edits++ }
	for i, step := range []struct {
		ttl            time.Duration
		changes, edits int
	}{{time.Second, 2, 1}, {time.Second, 2, 1}, {time.Hour, 2, 2}, {0, 2, 3}, {0, 2, 3}, {time.Second, 2, 4}} {
		table.SetDown("p1", hoststatus.Manual|hoststatus.Local, step.ttl)
		assert.Equal(t, [2]int{step.changes, step.edits}, [2]int{changes, edits}, "step %d", i)
	}
	table.SetUp("p2", hoststatus.Manual)
	table.SetUp("p1", hoststatus.Manual)
	assert.Equal(t, 5, edits)
}

func TestAReturnIsDatedByTheLastReason(t *testing.T) {
	table, now := newTable()
	want := func(how overload.Return, ago time.Duration) {
		t.Helper()
		history := overload.HistoryOf(table, "a")
		gotHow, gotAgo := history.Returned("p1", "p1:80", 48*time.Hour)
		assert.Equal(t, how, gotHow)
		assert.Equal(t, ago, gotAgo)
	}
	table.MarkUp("p1", hoststatus.Manual)
	want(0, 0)

	table.SetDown("p1", hoststatus.Manual, time.Minute)
	table.SetDown("p1", hoststatus.Local, 2*time.Minute)
	table.SetDown("p1", hoststatus.Active, 0)
	table.SetUp("p1", hoststatus.Active)
	*now = now.Add(time.Minute)
	want(0, 0)
	*now = now.Add(2 * time.Minute)
	want(overload.CameUp, time.Minute)
	table.SetDown("p2", hoststatus.Manual, 0) // any edit drops what has expired
	want(overload.CameUp, time.Minute)

	table.Join("b", "P1:80")
	want(overload.CameUp, time.Minute)
	table.CopyScope("a", "b")
	want(overload.Joined, 0)

	table.SetDown("p1", hoststatus.Manual, time.Minute)
	table.SetDown("p1", hoststatus.Manual, 0) // so it does not come up after all
	*now = now.Add(2 * time.Minute)
	want(overload.Joined, 2*time.Minute)

	*now = now.Add(25 * time.Hour)
	table.Join("", "p3:80")
	want(0, 0)
}
