//go:build interop

package interop

import (
	"bufio"
	"bytes"
	"encoding/json"
	"flag"
	"fmt"
	"net"
	"net/http"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/cachetier/cachetier/nexthop"
)

var (
	update   = flag.Bool("update", false, "record Traffic Server's answers in testdata")
	moreSeed = flag.Uint64("seed", 2, "the seed of the larger random configs")
)

func TestRoutesMatchLiveATS(t *testing.T) {
	t.Run("small", func(t *testing.T) {
		rec := compareWithATS(t, newWorld(1, 16), 400)
		if *update && !t.Failed() {
			writeFile(t, goldenPath, rec.format(t))
		}
	})
	t.Run("large", func(t *testing.T) { compareWithATS(t, newWorld(*moreSeed, 100), 4000) })
}

func compareWithATS(t *testing.T, w *world, requests int) *recording {
	rec := &recording{Source: atsVersion(t), ParentConfig: w.parentConfig(), Strategies: w.strategies(), Down: w.parents[:6]}
	ats := startATS(t, w.hosts, map[string]string{
		"parent.config":   strings.Join(rec.ParentConfig, "\n") + "\n",
		"strategies.yaml": strings.Join(rec.Strategies, "\n") + "\n",
		"remap.config":    w.remap.String(),
	}, nil)
	require.NotContains(t, ats.logText(), "ERROR", "ATS must take the configs whole")
	ats.markDown(t, rec.Down...)

	fleet, m := startFleet(t, w), newModel(t, rec)
	hops, wrong := 0, 0
	for range requests {
		e := w.request()
		s, req := m.request(t, e)
		notFound := w.retries(e, s.Route(req).Hops())
		e.Tried = fleet.ask(t, ats.addr, e, notFound)
		if !m.agrees(t, e) {
			wrong++
			require.Less(t, wrong, 10)
		}
		hops, rec.Requests = hops+len(e.Tried), append(rec.Requests, e)
	}
	require.Greater(t, hops, 2*requests, "most requests should fail over")
	t.Logf("%s: %d requests and %d hops compared", rec.Source, requests, hops)
	return rec
}

// retries returns how many 404s to give a request, to see as much of its order
// as ATS can follow.
func (w *world) retries(e exchange, hops []nexthop.Hop) int {
	shape := w.shapes[e.Strategy]
	hops = slices.DeleteFunc(hops, func(h nexthop.Hop) bool {
		return h.Direct || shape.listPolicy && !slices.Contains(shape.firstGroup, h.Host())
	})
	switch {
	case shape.listPolicy:
		return 0
	case e.Strategy == "":
		return min(max(len(hops)-1, 0), 4)
	}
	return max(len(hops)-1, 0)
}

// A fleet plays every parent and origin.
type fleet struct {
	names map[string]string // of parents, by address

	mu       sync.Mutex
	notFound int // how many more attempts get 404
	tried    []string
}

func startFleet(t *testing.T, w *world) *fleet {
	f := &fleet{names: map[string]string{}}
	for _, name := range w.parents {
		f.names[w.hosts[name]] = name
	}
	for _, port := range append(parentPorts(), 80) {
		ln, err := net.Listen("tcp4", fmt.Sprintf(":%d", port)) // the namespace has only loopback
		require.NoError(t, err)
		server := &http.Server{Handler: f}
		go func() { _ = server.Serve(ln) }()
		t.Cleanup(func() { server.Close() })
	}
	return f
}

func (f *fleet) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	local := r.Context().Value(http.LocalAddrContextKey).(*net.TCPAddr)
	hop := "direct"
	if name, ok := f.names[local.IP.String()]; ok {
		hop = fmt.Sprintf("%s:%d", name, local.Port)
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	if slices.Contains(f.tried, hop) {
		return // ATS may try a parent twice, and from here our orders part
	}
	f.tried = append(f.tried, hop)
	if f.notFound--; f.notFound >= 0 {
		w.WriteHeader(http.StatusNotFound)
	}
}

// ask sends the request to a proxy byte for byte, and returns who was asked.
func (f *fleet) ask(t *testing.T, proxy string, e exchange, notFound int) []string {
	f.mu.Lock()
	f.tried, f.notFound = []string{}, notFound
	f.mu.Unlock()

	conn, err := (&net.Dialer{LocalAddr: &net.TCPAddr{IP: e.Client.AsSlice()}}).Dial("tcp", proxy)
	require.NoError(t, err)
	defer conn.Close()
	require.NoError(t, conn.SetDeadline(time.Now().Add(20*time.Second)))
	_, err = fmt.Fprintf(conn, "%s %s HTTP/1.1\r\nHost: %s\r\nConnection: close\r\n\r\n", e.Method, e.URL, strings.Split(e.URL, "/")[2])
	require.NoError(t, err)
	_, err = http.ReadResponse(bufio.NewReader(conn), nil)
	require.NoError(t, err, e.URL)

	f.mu.Lock()
	defer f.mu.Unlock()
	return f.tried
}

// format writes JSON with one request a line, which makes changes readable.
func (rec recording) format(t *testing.T) string {
	encode := func(value any, indent string) string {
		var b bytes.Buffer
		enc := json.NewEncoder(&b)
		enc.SetEscapeHTML(false)
		enc.SetIndent("", indent)
		require.NoError(t, enc.Encode(value))
		return strings.TrimSpace(b.String())
	}
	lines := make([]string, len(rec.Requests))
	for i, e := range rec.Requests {
		lines[i] = encode(e, "")
	}
	rec.Requests = nil
	return strings.TrimSuffix(encode(rec, " "), "\n}") + ",\n \"requests\": [\n" + strings.Join(lines, ",\n") + "\n]}\n"
}
