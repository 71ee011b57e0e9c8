package main

import (
	"bytes"
	"context"
	"io"
	"log"
	"net"
	"net/http"
	"net/http/httptest"
	"sync"

	"github.com/cachetier/cachetier/icp"
	"github.com/cachetier/cachetier/nexthop"
	"github.com/cachetier/cachetier/proxy"
)

// A cache is a proxy that keeps every body for good. A real one would also keep
// the headers, obey them, and limit its size.
type cache struct {
	name    string
	server  *httptest.Server
	node    *icp.Node
	misses  *icp.Transport
	running sync.WaitGroup

	mu     sync.Mutex
	bodies map[string][]byte // by URL
}

func startCache(ctx context.Context, name string) (*cache, error) {
	c := &cache{name: name, bodies: map[string][]byte{}}
	node, err := icp.Listen(ctx, "127.0.0.1:0", icp.Options{
		Holds: func(_ context.Context, url string) bool {
			_, held := c.load(url)
			return held
		},
	})
	if err != nil {
		return nil, err
	}
	c.running.Go(func() {
		if err := node.Run(ctx); err != nil {
			log.Print(err)
		}
	})
	c.node, c.misses = node, &icp.Transport{Node: node, Base: &nexthop.Transport{}}
	c.server = httptest.NewServer(&proxy.Handler{Name: name, Transport: c})
	return c, nil
}

func (c *cache) stop() {
	c.server.Close()
	c.misses.CloseIdleConnections()
	c.node.Close()
	c.running.Wait()
}

// peer describes c to the other caches.
func (c *cache) peer() icp.Peer {
	addr := c.server.Listener.Addr().(*net.TCPAddr).AddrPort()
	return icp.Peer{IP: c.node.Addr().Addr(), HTTPPort: addr.Port(), ICPPort: c.node.Addr().Port()}
}

func (c *cache) RoundTrip(r *http.Request) (*http.Response, error) {
	if body, held := c.load(r.URL.String()); held {
		return response("memory", http.StatusOK, body), nil
	}
	// If r is a sibling's and the object has gone, this gives it a 504.
	resp, err := c.misses.RoundTrip(r)
	if err != nil {
		return nil, err
	}
	defer resp.Body.Close()
	body, err := io.ReadAll(resp.Body)
	if err != nil {
		return nil, err
	}
	if r.Method == http.MethodGet && resp.StatusCode == http.StatusOK {
		c.store(r.URL.String(), body)
	}
	source := "the origin"
	if hop, ok := nexthop.HopOf(resp); ok && !hop.Direct {
		source = "its sibling"
	}
	return response(source, resp.StatusCode, body), nil
}

func response(source string, status int, body []byte) *http.Response {
	return &http.Response{StatusCode: status, Header: http.Header{"X-Source": {source}}, Body: io.NopCloser(bytes.NewReader(body))}
}

func (c *cache) load(url string) (body []byte, held bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	body, held = c.bodies[url]
	return body, held
}

func (c *cache) store(url string, body []byte) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.bodies[url] = body
}
