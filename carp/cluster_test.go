package carp_test

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/cachetier/cachetier/carp"
	"github.com/cachetier/cachetier/hoststatus"
	"github.com/cachetier/cachetier/nexthop"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

const site = "www.test"

// A sighting is a request as the origin saw it, which is also its response.
type sighting struct {
	Method, Host, URI, Body string
	Header                  http.Header
}

func (s sighting) servedBy() string { return s.Header.Get("Served-By") }
func (s sighting) mayStore() bool   { return s.Header.Get("May-Store") == "true" }

func (s sighting) carpFields() (names []string) {
	for name := range s.Header {
		if strings.HasPrefix(strings.ToLower(name), "ats-carp") {
			names = append(names, name)
		}
	}
	return names
}

func echo(w http.ResponseWriter, r *http.Request) {
	body, _ := io.ReadAll(r.Body)
	_ = json.NewEncoder(w).Encode(sighting{r.Method, r.Host, r.RequestURI, string(body), r.Header})
}

func sightingOf(t *testing.T, resp *http.Response) (s sighting) {
	t.Helper()
	defer resp.Body.Close()
	require.Equal(t, http.StatusOK, resp.StatusCode)
	require.NoError(t, json.NewDecoder(resp.Body).Decode(&s))
	return s
}

func serve(t *testing.T, h http.HandlerFunc) *httptest.Server {
	s := httptest.NewServer(h)
	t.Cleanup(s.Close)
	return s
}

func addrOf(ln net.Listener) netip.AddrPort { return netip.MustParseAddrPort(ln.Addr().String()) }

func memberAt(addr netip.AddrPort) carp.Member {
	return carp.Member{Host: addr.Addr().String(), Port: addr.Port()}
}

// noDNS resolves only from the hosts file.
func noDNS() *net.Resolver {
	return &net.Resolver{PreferGo: true, Dial: func(context.Context, string, string) (net.Conn, error) {
		return nil, errors.New("no DNS in tests")
	}}
}

func selfAt(m carp.Member) hoststatus.Self {
	return hoststatus.Self{Names: []string{m.Host}, Port: m.Port}
}

func newNode(t *testing.T, cfg carp.Config, opts nexthop.Options) *carp.Node {
	t.Helper()
	node, err := carp.NewNode(func() (*carp.Array, error) { return carp.NewArray(cfg, opts) })
	require.NoError(t, err)
	node.Resolver = noDNS()
	t.Cleanup(node.CloseIdleConnections)
	return node
}

func run(t *testing.T, node *carp.Node) {
	ctx, cancel := context.WithCancel(context.Background())
	var running sync.WaitGroup
	running.Go(func() { assert.ErrorIs(t, node.Run(ctx), context.Canceled) })
	t.Cleanup(func() { cancel(); running.Wait() })
}

// A cluster is three real nodes in front of one origin.
type cluster struct {
	t      *testing.T
	origin *httptest.Server
	nodes  []*testNode
	client *http.Transport
}

type testNode struct {
	*carp.Node
	addr    string
	health  *hoststatus.Table
	handler *carp.Handler
	proxy   *httputil.ReverseProxy
	server  *http.Server
}

type setup struct {
	carp.Config
	ips    []string // of the members; by default all are 127.0.0.1
	adjust func(*cluster, *testNode)
}

func newCluster(t *testing.T, s setup) *cluster {
	c := &cluster{t: t, origin: serve(t, echo), client: &http.Transport{DisableCompression: true}}
	t.Cleanup(c.client.CloseIdleConnections)
	if s.ips == nil {
		s.ips = slices.Repeat([]string{"127.0.0.1"}, 3)
	}
	var listeners []net.Listener
	for _, ip := range s.ips {
		ln, err := net.Listen("tcp", ip+":0")
		if err != nil && ip != "127.0.0.1" {
			t.Skip("this system has only one loopback address")
		}
		require.NoError(t, err)
		listeners, s.Members = append(listeners, ln), append(s.Members, memberAt(addrOf(ln)))
	}
	s.HealthCheck = "http://{host}:{port}/up"
	for i, ln := range listeners {
		n := &testNode{addr: ln.Addr().String(), health: new(hoststatus.Table)}
		s.ForwardPort = s.Members[i].Port
		n.Node = newNode(t, s.Config, nexthop.Options{Self: selfAt(s.Members[i]), Health: n.health})
		c.assemble(n)
		if s.adjust != nil {
			s.adjust(c, n)
		}
		c.nodes = append(c.nodes, n)
		c.start(n, ln)
	}
	return c
}

// assemble makes a reverse proxy whose remapping shows if it is done twice.
func (c *cluster) assemble(n *testNode) {
	upstream := new(nexthop.Transport)
	c.t.Cleanup(upstream.CloseIdleConnections)
	n.proxy = &httputil.ReverseProxy{Transport: upstream, Rewrite: func(pr *httputil.ProxyRequest) {
		p, _ := carp.PlacementOf(pr.In.Context())
		pr.Out.URL.RawQuery = pr.In.URL.RawQuery
		pr.Out.Header.Set("Served-By", n.addr)
		pr.Out.Header.Set("May-Store", fmt.Sprint(p.MayStore))
	}}
	n.handler = &carp.Handler{Node: n.Node, Next: n.proxy, Remap: func(r *http.Request) bool {
		r.URL.Scheme, r.URL.Host = "http", c.origin.Listener.Addr().String()
		r.URL.Path, r.URL.RawPath = "/mapped"+r.URL.Path, "/mapped"+r.URL.RawPath
		return r.Host != "unknown.test"
	}}
}

func (c *cluster) start(n *testNode, ln net.Listener) {
	server := &http.Server{Handler: n.handler}
	n.server = server
	go func() { _ = server.Serve(ln) }()
	c.t.Cleanup(func() { server.Close() })
}

func (c *cluster) restart(n *testNode) {
	eventually(c.t, func() bool { // another socket may hold the port for a moment
		ln, err := net.Listen("tcp", n.addr)
		if err == nil {
			c.start(n, ln)
		}
		return err == nil
	})
}

func eventually(t *testing.T, cond func() bool) {
	t.Helper()
	require.Eventually(t, cond, 30*time.Second, 2*time.Millisecond)
}

// ranking lists the nodes for a path of the site, as if all were up.
func (c *cluster) ranking(path string) (nodes []*testNode) {
	a, rawURL := c.nodes[0].Array(), "http://"+site+path
	if a.Config().Mode == carp.PostRemap {
		rawURL = c.origin.URL + "/mapped" + path
	}
	u, err := nexthop.ParseURL(rawURL)
	require.NoError(c.t, err)
	for _, hop := range a.Route(nexthop.Request{URL: u, Health: new(hoststatus.Table)}).Hops() {
		nodes = append(nodes, c.nodes[slices.IndexFunc(c.nodes, func(n *testNode) bool { return n.addr == hop.Addr })])
	}
	return nodes
}

// newRequest takes header fields as pairs. Its body can be read only once.
func newRequest(addr, method, target, body string, fields ...string) *http.Request {
	r := httptest.NewRequest(method, "http://"+addr+target, nil)
	r.Host, r.RequestURI, r.RemoteAddr = site, "", ""
	r.URL.Opaque = r.URL.RawPath
	if body != "" {
		r.Body, r.ContentLength = io.NopCloser(strings.NewReader(body)), int64(len(body))
	}
	for pair := range slices.Chunk(fields, 2) {
		r.Header.Add(pair[0], pair[1])
	}
	return r
}

func (c *cluster) send(r *http.Request) *http.Response {
	c.t.Helper()
	resp, err := c.client.RoundTrip(r)
	require.NoError(c.t, err)
	c.t.Cleanup(func() { resp.Body.Close() })
	return resp
}

func (c *cluster) get(n *testNode, target string, fields ...string) sighting {
	c.t.Helper()
	return sightingOf(c.t, c.send(newRequest(n.addr, http.MethodGet, target, "", fields...)))
}

func (c *cluster) forwards() (total uint64) {
	for _, n := range c.nodes {
		total += n.Stats().Forwarded
	}
	return total
}

func inEachMode(t *testing.T, test func(*testing.T, carp.Mode)) {
	for _, mode := range []carp.Mode{carp.PreRemap, carp.PostRemap} {
		t.Run(mode.String(), func(t *testing.T) { test(t, mode) })
	}
}
