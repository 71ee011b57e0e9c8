//go:build interop

package interop

import (
	"context"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"net/url"
	"path"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/cachetier/cachetier/icp"
	"github.com/cachetier/cachetier/nexthop"
)

// Squid is at 127.0.0.3, our cache at 127.0.0.2 and the clients at 127.0.0.1.
// Squid ignores datagrams from its own IP address, whatever their port.
const (
	icpSquidAddr = "127.0.0.3:3130"
	icpSquidHTTP = "127.0.0.3:3128"
	icpOurAddr   = "127.0.0.2:3131"
	icpSquidConf = `http_port ` + icpSquidHTTP + `
icp_port 3130
udp_incoming_address 127.0.0.3
acl ours src 127.0.0.2
icp_access allow ours
`
)

// An icpOrigin serves cacheable objects, and reports each fetch.
type icpOrigin struct {
	url     string
	fetches chan string // the path, then the Via header if there is one
}

func startICPOrigin(t *testing.T) *icpOrigin {
	o := &icpOrigin{fetches: make(chan string, 64)}
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		via, _, _ := strings.Cut(r.Header.Get("Via"), " (")
		o.fetches <- strings.TrimSpace(r.URL.Path + " " + via)
		w.Header().Set("Cache-Control", "max-age=3600")
		w.Header().Set("ETag", `"1"`)
		fmt.Fprint(w, "origin ", r.URL.Path)
	}))
	t.Cleanup(server.Close)
	o.url = server.URL
	return o
}

func (o *icpOrigin) drain() (fetches []string) {
	for len(o.fetches) > 0 {
		fetches = append(fetches, <-o.fetches)
	}
	return fetches
}

func startICPNode(t *testing.T, addr string, opts icp.Options) *icp.Node {
	t.Helper()
	opts.Timeout = 20 * time.Second // no test here should meet it
	node, err := icp.Listen(t.Context(), addr, opts)
	require.NoError(t, err)
	done := make(chan error)
	go func() { done <- node.Run(t.Context()) }()
	t.Cleanup(func() { assert.ErrorIs(t, <-done, context.Canceled) })
	return node
}

func icpPeers(t *testing.T, format string, args ...any) []icp.Peer {
	t.Helper()
	config, err := icp.Parse("icp.config", strings.NewReader(fmt.Sprintf(format, args...)))
	require.NoError(t, err)
	return config.Peers
}

// startICPSquid returns once Squid answers ICP, with a transport that uses it as a proxy.
func startICPSquid(t *testing.T, conf string) http.RoundTripper {
	s := startSquid(t, map[string]string{"ours.test": "127.0.0.2"}, icpSquidConf+conf)
	await(t, filepath.Join(s.dir, "cache.log"), func() bool {
		_, err := icp.Ask(t.Context(), icpSquidAddr, "http://127.0.0.1/")
		return err == nil
	})
	return &http.Transport{Proxy: http.ProxyURL(&url.URL{Scheme: "http", Host: s.addr}), DisableKeepAlives: true}
}

// icpGet returns the body, and the hop if rt is one of ours.
func icpGet(t *testing.T, rt http.RoundTripper, target string, header http.Header) (body, hop string) {
	t.Helper()
	r, err := http.NewRequestWithContext(t.Context(), http.MethodGet, target, nil)
	require.NoError(t, err)
	if header != nil {
		r.Header = header
	}
	resp, err := rt.RoundTrip(r)
	require.NoError(t, err)
	defer resp.Body.Close()
	text, err := io.ReadAll(resp.Body)
	require.NoError(t, err)
	require.Equal(t, http.StatusOK, resp.StatusCode, "%s", text)
	h, _ := nexthop.HopOf(resp)
	return string(text), h.String()
}

// icpTransportTo queries Squid as a peer of the given ctype.
func icpTransportTo(t *testing.T, ctype int) *icp.Transport {
	peers := icpPeers(t, "squid.test:127.0.0.3:%d:3128:3130:0:0.0.0.0:1:", ctype)
	tr := &icp.Transport{Node: startICPNode(t, icpOurAddr, icp.Options{Peers: peers}), Base: &nexthop.Transport{}}
	t.Cleanup(tr.CloseIdleConnections)
	return tr
}

func TestICPWeAskSquidAsSibling(t *testing.T) {
	origin := startICPOrigin(t)
	viaSquid := startICPSquid(t, "")
	tr := icpTransportTo(t, 2)
	icpGet(t, viaSquid, origin.url+"/held?a=%2f", nil)
	origin.drain()

	body, hop := icpGet(t, tr, origin.url+"/held?a=%2f", nil)
	assert.Equal(t, "origin /held", body)
	assert.Equal(t, icpSquidHTTP, hop)
	assert.Empty(t, origin.drain())

	_, hop = icpGet(t, tr, origin.url+"/absent", nil)
	assert.Equal(t, "direct", hop)
	assert.Equal(t, []string{"/absent"}, origin.drain())

	// A query has no headers, so Squid cannot know that its copy will not do.
	_, hop = icpGet(t, tr, origin.url+"/held?a=%2f", http.Header{"Cache-Control": {"min-fresh=7200"}})
	assert.Equal(t, "direct", hop)
	assert.Equal(t, []string{"/held"}, origin.drain(), "Squid must not fetch for a sibling")

	assert.Equal(t, icp.Stats{Queries: 3, Hits: 2, HitFetches: 1, FalseHits: 1}, tr.Node.Stats())
}

func TestICPWeAskSquidAsParent(t *testing.T) {
	origin := startICPOrigin(t)
	startICPSquid(t, "")
	tr := icpTransportTo(t, 1)
	for range 2 {
		_, hop := icpGet(t, tr, origin.url+"/a", nil)
		assert.Equal(t, icpSquidHTTP, hop)
	}
	assert.Equal(t, []string{"/a 1.1 squid.test"}, origin.drain())
	assert.Equal(t, icp.Stats{Queries: 2, Hits: 1, HitFetches: 1, ParentMisses: 1}, tr.Node.Stats())

	reply, err := icp.Ask(t.Context(), icpSquidAddr, origin.url+"/a")
	require.NoError(t, err)
	assert.Equal(t, icp.Denied, reply, "it comes from 127.0.0.1, which icp_access does not list")
}

func TestICPSquidAsksUs(t *testing.T) {
	origin := startICPOrigin(t)
	node := startICPNode(t, icpOurAddr, icp.Options{
		Peers: icpPeers(t, "squid.test:127.0.0.3:2:3128:3130:0:0.0.0.0:1:"),
		Holds: func(_ context.Context, url string) bool { return path.Base(url) != "absent" },
	})
	misses := &icp.Transport{Node: node, Base: &nexthop.Transport{}}
	ln, err := net.Listen("tcp", "127.0.0.2:8080")
	require.NoError(t, err)
	ours := &httptest.Server{Listener: ln, Config: &http.Server{Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/held" {
			fmt.Fprint(w, "ours /held")
		} else if resp, err := misses.RoundTrip(r); assert.NoError(t, err) {
			resp.Body.Close()
			w.WriteHeader(resp.StatusCode)
		}
	})}}
	ours.Start()
	defer ours.Close()

	// Without the two minimums, Squid stops asking once it finds the origin near.
	viaSquid := startICPSquid(t, `cache_peer ours.test sibling 8080 3131 no-digest no-netdb-exchange
icp_query_timeout 20000
minimum_direct_rtt 0
minimum_direct_hops 0
`)
	// Open ports do not show that Squid is ready to ask its peers.
	for i := 0; node.Stats().Answered == 0; i++ {
		require.Less(t, i, 50, "Squid sends no query")
		icpGet(t, viaSquid, fmt.Sprintf("%s/%d/absent", origin.url, i), nil)
	}
	origin.drain()

	started := time.Now()
	for name, want := range map[string]string{"/held": "ours /held", "/absent": "origin /absent", "/evicted": "origin /evicted"} {
		body, _ := icpGet(t, viaSquid, origin.url+name, nil)
		assert.Equal(t, want, body)
	}
	assert.Less(t, time.Since(started), 20*time.Second, "Squid took a reply for none")
	assert.ElementsMatch(t, []string{"/absent 1.1 squid.test", "/evicted 1.1 squid.test"}, origin.drain())
	stats := node.Stats()
	assert.Equal(t, icp.Stats{Answered: stats.Answered, Held: 2, Skipped: 1}, stats)
}
