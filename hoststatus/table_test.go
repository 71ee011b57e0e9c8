package hoststatus_test

import (
	"bytes"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/cachetier/cachetier/hoststatus"
)

func newTable() (*hoststatus.Table, *time.Time) {
	now := time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC)
	return &hoststatus.Table{Clock: func() time.Time { return now }}, &now
}

func TestReasonsAreSetAndClearedAlone(t *testing.T) {
	table, now := newTable()
	var changes []hoststatus.Change
	table.OnChange = func(c hoststatus.Change) { changes = append(changes, c) }

	table.SetDown("P1.test.", hoststatus.Manual, time.Minute)
	table.SetDown("p1.test", hoststatus.Active, 0)
	table.SetDown("p1.test", hoststatus.Active, 0)
	assert.Equal(t, "manual,active", table.Reasons("p1.TEST").String())
	table.SetUp("p1.test", hoststatus.Active|hoststatus.Local)
	assert.Equal(t, hoststatus.Manual, table.Reasons("p1.test"))
	*now = now.Add(time.Minute)
	assert.Zero(t, table.Reasons("p1.test"))
	assert.Empty(t, table.Statuses())

	assert.Equal(t, []hoststatus.Change{
		{Host: "p1.test", Reason: hoststatus.Manual, Down: true},
		{Host: "p1.test", Reason: hoststatus.Active, Down: true},
		{Host: "p1.test", Reason: hoststatus.Active},
	}, changes)
}

func TestStatusOfOnePort(t *testing.T) {
	var table hoststatus.Table
	table.SetDown("p1.test:81", hoststatus.Manual, 0)
	table.SetDown("[::1]", hoststatus.Local, 0)
	assert.Zero(t, table.Reasons("p1.test"))
	assert.Zero(t, table.Reasons("p1.test:82"))
	assert.Equal(t, hoststatus.Manual, table.Reasons("P1.test:81"))
	assert.Equal(t, hoststatus.Local, table.Reasons("[::1]:80"))
	view := table.View("")
	assert.Equal(t, hoststatus.Manual, view.Reasons("P1.test", "P1.test:81"))
}

func TestFailureWindow(t *testing.T) {
	table, now := newTable()
	fail := func() bool { return table.Fail("rule", "p:80", 3, time.Minute) }
	assert.False(t, fail())
	assert.False(t, fail())
	*now = now.Add(time.Minute)
	assert.Empty(t, table.Markdowns(), "the window has closed")
	opened := *now
	assert.False(t, fail(), "a new window")
	*now = now.Add(59 * time.Second)
	assert.False(t, fail())
	assert.True(t, fail())
	assert.False(t, fail(), "already down")
	assert.Equal(t, []hoststatus.Markdown{{Scope: "rule", Addr: "p:80", Failures: 4, Down: true, NextProbe: opened.Add(time.Minute)}}, table.Markdowns())

	mine, other := table.View("rule"), table.View("another rule")
	assert.True(t, mine.MarkedDown("p:80"))
	assert.False(t, other.MarkedDown("p:80"))
	table.Retain("rule", func(string) bool { return false })
	assert.True(t, table.AllUp())
}

func TestProbes(t *testing.T) {
	table, now := newTable()
	claim := func() (hoststatus.Probe, bool) {
		view := table.View("rule")
		return view.Claim("p:80")
	}
	refused := func(why string) {
		t.Helper()
		_, ok := claim()
		assert.False(t, ok, why)
	}
	claimAfter := func(wait time.Duration) hoststatus.Probe {
		t.Helper()
		*now = now.Add(wait)
		probe, ok := claim()
		require.True(t, ok)
		require.NotZero(t, probe)
		refused("one at a time")
		return probe
	}
	table.Fail("rule", "p:80", 1, time.Minute)
	refused("not due")
	claimAfter(time.Minute).Cancel()
	lost := claimAfter(0)
	probe := claimAfter(30 * time.Second)
	lost.Cancel()
	refused("a lapsed probe cannot release the next")
	probe.Fail()
	*now = now.Add(59 * time.Second)
	refused("the wait starts again")
	probe = claimAfter(time.Second)
	assert.True(t, probe.Succeed())
	assert.False(t, probe.Succeed())
	assert.True(t, table.AllUp())
}

func TestOnlyOneOfManyClaimsAProbe(t *testing.T) {
	table, now := newTable()
	table.Fail("rule", "p:80", 1, time.Minute)
	*now = now.Add(time.Minute)
	var claims atomic.Int32
	var wg sync.WaitGroup
	for range 100 {
		wg.Go(func() {
			view := table.View("rule")
			if _, ok := view.Claim("p:80"); ok {
				claims.Add(1)
			}
		})
	}
	wg.Wait()
	assert.EqualValues(t, 1, claims.Load())
}

// The file stands for what users have on disk, so it must never be edited.
func TestVersion1OpensWhole(t *testing.T) {
	stored, err := os.ReadFile("testdata/status-v1.json")
	require.NoError(t, err)
	table, now := newTable()
	require.NoError(t, table.Restore(bytes.NewReader(stored)))
	assert.Equal(t, hoststatus.Manual|hoststatus.Active, table.Reasons("p1.example.com"))
	var saved bytes.Buffer
	require.NoError(t, table.Save(&saved))
	assert.JSONEq(t, string(stored), saved.String())

	later := &hoststatus.Table{Clock: func() time.Time { return now.Add(2 * time.Hour) }}
	require.NoError(t, later.Restore(&saved))
	assert.Equal(t, hoststatus.Active, later.Reasons("p1.example.com"), "the manual down has expired")
}

func TestRestoreIsAllOrNothing(t *testing.T) {
	const good = `{"host": "a", "reason": "manual"}`
	for text, want := range map[string]string{
		`{"version": 2, "hosts": {}}`: "version is 2",
		`{"hosts": [` + good + `]}`:   "version is 0",
		`{"version": 1, "hosts": [` + good + `, {"host": "b", "reason": "x"}]}`:  "unknown reason",
		`{"version": 1, "hosts": [` + good + `, {"host": "b"}]}`:                 "lacks",
		`{"version": 1, "hosts": [{"host": "a", "reason": "local", "till": 1}]}`: "till",
		`{"version": 1, "hosts": [` + good:                                       "unexpected end",
	} {
		var table hoststatus.Table
		assert.ErrorContains(t, table.Restore(strings.NewReader(text)), want)
		assert.True(t, table.AllUp())
	}
}

func FuzzRestore(f *testing.F) {
	f.Add(`{"version": 1, "hosts": [{"host": "A.test:80", "reason": "manual,local", "until": "2031-01-01T00:00:00Z"}]}`)
	f.Add(`{"version": 1, "hosts": [{"host": "a...", "reason": "manual"}, {"host": "[::1].", "reason": "manual"}]}`)
	f.Fuzz(func(t *testing.T, text string) {
		first, _ := newTable()
		if first.Restore(strings.NewReader(text)) != nil {
			require.True(t, first.AllUp())
			return
		}
		var once, twice strings.Builder
		require.NoError(t, first.Save(&once))
		second, _ := newTable()
		require.NoError(t, second.Restore(strings.NewReader(once.String())))
		require.NoError(t, second.Save(&twice))
		require.Equal(t, once.String(), twice.String())
	})
}

func TestSelf(t *testing.T) {
	self, err := hoststatus.ParseSelf("Edge.test:8080")
	require.NoError(t, err)
	assert.True(t, self.Is("edge.test.", 8080))
	assert.False(t, self.Is("edge.test", 80))
	assert.True(t, hoststatus.Self{Names: []string{"::1"}}.Is("0:0::1", 1))
	assert.False(t, hoststatus.Self{}.Is("", 0))
	_, err = hoststatus.ParseSelf("a\r\nb")
	assert.Error(t, err)

	self, err = hoststatus.DiscoverSelf(t.Context(), nil)
	require.NoError(t, err)
	name, err := os.Hostname()
	require.NoError(t, err)
	assert.True(t, self.Is(name, 80))
	assert.True(t, self.Is("127.0.0.1", 80))
}
