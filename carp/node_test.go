package carp_test

import (
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/cachetier/cachetier/carp"
	"github.com/cachetier/cachetier/hoststatus"
	"github.com/cachetier/cachetier/nexthop"
)

// A world is a config file and the members that it names, with no network.
type world struct {
	*carp.Node
	health hoststatus.Table

	mu       sync.Mutex
	file     string
	statuses map[string]int // by address; the default is 200
	requests []string
	reloads  []string
}

const (
	refuses = -1
	hangs   = -2

	twoMembers = "[Servers]\n192.0.2.1:81\n192.0.2.2:82 weight=2\n[Values]\nhealthcheck=http://{host}:{port}/up\nhealthfreq=10\nreloadfreq=7\n"
)

func newWorld(t *testing.T, file string) *world {
	w := &world{file: file, statuses: map[string]int{}}
	loader := carp.Loader{Options: nexthop.Options{Health: &w.health, Self: hoststatus.Self{Names: []string{"192.0.2.1"}}}}
	var err error
	w.Node, err = carp.NewNode(func() (*carp.Array, error) {
		w.mu.Lock()
		defer w.mu.Unlock()
		return loader.Parse("carp.config", strings.NewReader(w.file))
	})
	require.NoError(t, err)
	w.Peers = w
	w.OnReload = func(a *carp.Array, err error) {
		w.do(func() { w.reloads = append(w.reloads, fmt.Sprint(len(a.Config().Members), " members, ", err)) })
	}
	return w
}

func (w *world) do(f func()) {
	w.mu.Lock()
	defer w.mu.Unlock()
	f()
}

func (w *world) RoundTrip(r *http.Request) (*http.Response, error) {
	var status int
	w.do(func() {
		w.requests = append(w.requests, fmt.Sprint(r.URL, " ", r.Host, " ", r.Header.Get("ATS-Carp-Routed")))
		status = w.statuses[r.URL.Host]
	})
	switch status {
	case refuses:
		return nil, &net.OpError{Op: "dial", Err: io.EOF}
	case hangs:
		<-r.Context().Done()
		return nil, r.Context().Err()
	}
	return &http.Response{StatusCode: max(status, http.StatusOK), Body: http.NoBody}, nil
}

// pass moves the bubble's clock on.
func pass(d time.Duration) {
	time.Sleep(d)
	synctest.Wait()
}

func (w *world) secondIsDown() bool { return w.health.Reasons("192.0.2.2:82") != 0 }

// traffic sends enough requests for both members to own some.
func (w *world) traffic() {
	for i := range 20 {
		from(&carp.Handler{Node: w.Node, Next: http.NotFoundHandler()}, "198.51.100.1", http.MethodGet, fmt.Sprint("/", i))
	}
}

func TestProbeOnTheWire(t *testing.T) {
	for check, want := range map[string]string{
		"http://{host}:{port}/up?me={host}": "http://192.0.2.1:81/up?me=192.0.2.1 192.0.2.1:81 1",
		"http://hc.test:8080/up":            "http://192.0.2.1:8080/up hc.test:8080 1",
		"http://hc.test:80":                 "http://192.0.2.1:80 hc.test 1",
		"https://{host}/up":                 "https://192.0.2.1:443/up 192.0.2.1 1",
	} {
		synctest.Test(t, func(t *testing.T) {
			w := newWorld(t, "[Servers]\n192.0.2.1:81\n[Values]\nhealthcheck="+check)
			run(t, w.Node)
			pass(0)
			assert.Equal(t, []string{want}, w.requests)
			assert.ErrorContains(t, w.Run(t.Context()), "already running")
		})
	}
}

func TestOneProbeDecides(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := newWorld(t, twoMembers)
		run(t, w.Node)
		pass(6 * time.Second)
		for _, status := range []int{http.StatusNoContent, http.StatusOK, refuses, http.StatusOK, hangs, http.StatusOK} {
			w.do(func() { w.statuses["192.0.2.2:82"] = status })
			pass(10 * time.Second)
			assert.Equal(t, status != http.StatusOK, w.secondIsDown(), status)
		}
		w.do(func() { assert.Len(t, w.requests, 2*7, "an unchanged file causes no extra probes") })
	})
}

func TestFailedForwardLastsUntilAGoodProbe(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := newWorld(t, twoMembers)
		run(t, w.Node)
		pass(time.Second)
		w.do(func() { w.statuses["192.0.2.2:82"] = refuses })
		w.traffic()
		assert.True(t, w.secondIsDown())
		pass(15 * time.Second)
		assert.True(t, w.secondIsDown())
		w.do(func() { clear(w.statuses) })
		pass(5 * time.Second)
		assert.False(t, w.secondIsDown())
	})
}

func TestWithoutRunAMemberComesBackByItself(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := newWorld(t, twoMembers)
		w.statuses["192.0.2.2:82"] = refuses
		w.traffic()
		pass(9 * time.Second)
		assert.True(t, w.secondIsDown())
		pass(time.Second)
		assert.False(t, w.secondIsDown())
	})
}

func TestReloadAtItsInterval(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := newWorld(t, twoMembers)
		w.traffic()
		forwarded := w.Stats().Members[1].Forwarded
		require.NotZero(t, forwarded)
		w.statuses["192.0.2.2:82"] = refuses
		run(t, w.Node)
		pass(time.Second)

		for _, file := range []string{twoMembers + "# unchanged\n", twoMembers + "x=1\n", twoMembers + "x=1\n", twoMembers, "[Servers]\n192.0.2.3\n" + twoMembers} {
			w.do(func() { w.file, w.statuses["192.0.2.2:82"] = file, hangs })
			pass(7 * time.Second)
			assert.True(t, w.secondIsDown())
		}
		w.do(func() {
			assert.Equal(t, []string{`2 members, carp.config:8: unknown key "x"`, "2 members, <nil>", "3 members, <nil>"}, w.reloads)
		})
		assert.Equal(t, forwarded, w.Stats().Members[2].Forwarded, "counters follow their member")
	})
}

func TestReloadNow(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := newWorld(t, twoMembers)
		w.statuses["192.0.2.2:82"] = refuses
		run(t, w.Node)
		pass(0)
		require.True(t, w.secondIsDown())
		old := w.Array()

		w.do(func() { w.file = "" })
		require.ErrorContains(t, w.Reload(), "no members")
		assert.Same(t, old, w.Array())

		w.do(func() {
			w.file, w.requests = strings.Replace(twoMembers, "192.0.2.2:82 weight=2", "", 1)+"healthfreq=1\n", nil
		})
		require.NoError(t, w.Reload())
		pass(2500 * time.Millisecond)
		w.do(func() { assert.Len(t, w.requests, 3, "probes follow the new members and interval") })
		assert.Empty(t, w.health.Statuses(), "a member that left is forgotten")
	})
}

func TestDump(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := newWorld(t, twoMembers)
		dump := func() string {
			return from(&carp.Handler{Node: w.Node, Next: http.NotFoundHandler(), Dump: true}, "192.0.2.2", http.MethodGet, "/", "ATS-Carp-Routed", "dump").Body.String()
		}
		assert.Contains(t, dump(), "weight:1 UP  hits:0")
		w.traffic()
		stats := w.Stats()
		require.EqualValues(t, 20, stats.Forwarded+stats.NotForwarded)
		require.Len(t, w.requests, int(stats.Forwarded))

		w.statuses["192.0.2.2:82"] = hangs
		run(t, w.Node)
		pass(8 * time.Second)
		assert.Equal(t, fmt.Sprintf(`Health check port = -1
Health check path = http://{host}:{port}/up
Health check frequency = 10
Health check timeout = 5
Config check frequency = 7

http://192.0.2.1:81 weight=1
http://192.0.2.2:82 weight=2
Hash Algo stats:
0-http://192.0.2.1:81 (192.0.2.1:81) weight:1 UP (8s ago in 0mS) hits:0 carp_noforwarded:%d carp_forwarded:0
1-http://192.0.2.2:82 (192.0.2.2:82) weight:2 DOWN (3s ago in 5000mS) hits:0 carp_noforwarded:0 carp_forwarded:%d
`, stats.NotForwarded, stats.Forwarded), dump())
	})
}
