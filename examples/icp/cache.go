package main

import (
	"context"
	"io"
	"log"
	"net"
	"net/http"
	"net/http/httptest"
	"sync"

	"github.com/cachetier/cachetier/icp"
	"github.com/cachetier/cachetier/nexthop"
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
	c.server = httptest.NewServer(c)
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
	proxy := c.server.Listener.Addr().(*net.TCPAddr).AddrPort()
	return icp.Peer{IP: c.node.Addr().Addr(), HTTPPort: proxy.Port(), ICPPort: c.node.Addr().Port()}
}

func (c *cache) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if body, held := c.load(r.URL.String()); held {
		respond(w, "memory", http.StatusOK, body)
		return
	}
	// If r is a sibling's and the object has gone, this gives it a 504.
	resp, err := c.misses.RoundTrip(r)
	if err != nil {
		http.Error(w, "no upstream answered", http.StatusBadGateway)
		return
	}
	defer resp.Body.Close()
	body, err := io.ReadAll(resp.Body)
	if err != nil {
		http.Error(w, "the body broke off", http.StatusBadGateway)
		return
	}
	if r.Method == http.MethodGet && resp.StatusCode == http.StatusOK {
		c.store(r.URL.String(), body)
	}
	source := "the origin"
	if hop, ok := nexthop.HopOf(resp); ok && !hop.Direct {
		source = "its sibling"
	}
	respond(w, source, resp.StatusCode, body)
}

func respond(w http.ResponseWriter, source string, status int, body []byte) {
	w.Header().Set("X-Source", source)
	w.WriteHeader(status)
	_, _ = w.Write(body) // fails only if the client has gone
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
