// Carp runs an array of three caches and an origin on loopback. It asks every
// cache for the same URLs, before and after one of them stops, and prints how
// many fetches the origin saw.
package main

import (
	"bytes"
	"fmt"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"net/url"
	"os"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/cachetier/cachetier/carp"
	"github.com/cachetier/cachetier/hoststatus"
	"github.com/cachetier/cachetier/nexthop"
	"github.com/cachetier/cachetier/proxy"
)

const urls = 60

func main() {
	if err := run(os.Stdout); err != nil {
		log.Fatal(err)
	}
}

func run(w io.Writer) error {
	var fetches atomic.Int64
	origin := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		fetches.Add(1)
		fmt.Fprint(w, "the content of ", r.URL.Path)
	}))
	defer origin.Close()

	config := "[Values]\nhealthcheck=http://{host}:{port}/healthy\n[Servers]\n"
	servers := make([]*httptest.Server, 3)
	for i := range servers {
		servers[i] = httptest.NewUnstartedServer(nil)
		defer servers[i].Close()
		config += servers[i].Listener.Addr().String() + "\n"
	}
	caches := make([]*cache, len(servers))
	for i, server := range servers {
		caches[i] = &cache{origin: origin.Client().Transport, objects: map[string][]byte{}}
		if err := join(server, config, origin.Listener.Addr().String(), caches[i]); err != nil {
			return err
		}
	}

	if err := askAll(servers); err != nil {
		return err
	}
	fmt.Fprintf(w, "three nodes: requests=%d urls=%d fetches=%d\n", 3*urls, urls, fetches.Swap(0))

	servers[2].Close()
	if err := askAll(servers[:2]); err != nil {
		return err
	}
	fmt.Fprintf(w, "one stopped: requests=%d its urls=%d fetches=%d\n", 2*urls, caches[2].size(), fetches.Load())
	return nil
}

// join starts server as a member of the array. A program that runs for long
// also calls node.Run, for health checks and reloads.
func join(server *httptest.Server, config, origin string, store http.RoundTripper) error {
	self, err := hoststatus.ParseSelf(server.Listener.Addr().String())
	if err != nil {
		return err
	}
	loader := carp.Loader{Options: nexthop.Options{Self: self}}
	node, err := carp.NewNode(func() (*carp.Array, error) { return loader.Parse("carp.config", strings.NewReader(config)) })
	if err != nil {
		return err
	}
	server.Config.Handler = &proxy.Handler{
		Origin:     &url.URL{Scheme: "http", Host: origin},
		Middleware: func(next http.Handler) http.Handler { return &carp.Handler{Node: node, Next: next} },
		Transport:  store,
	}
	server.Start()
	return nil
}

// askAll asks each server for every URL.
func askAll(servers []*httptest.Server) error {
	for _, server := range servers {
		for i := range urls {
			if err := get(server, fmt.Sprintf("/images/%d.jpg", i)); err != nil {
				return err
			}
		}
	}
	return nil
}

func get(server *httptest.Server, path string) error {
	req, err := http.NewRequest(http.MethodGet, server.URL+path, nil)
	if err != nil {
		return err
	}
	req.Host = "www.example.com" // part of the hash, so the same at every node
	resp, err := server.Client().Do(req)
	if err != nil {
		return err
	}
	defer resp.Body.Close()
	if resp.StatusCode != http.StatusOK {
		return fmt.Errorf("GET %s: %s", path, resp.Status)
	}
	_, err = io.Copy(io.Discard, resp.Body)
	return err
}

// A cache is the least that shows the array at work: it keeps only bodies, and
// never forgets.
type cache struct {
	origin http.RoundTripper

	mu      sync.Mutex
	objects map[string][]byte
}

func (c *cache) RoundTrip(r *http.Request) (*http.Response, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	body, ok := c.objects[r.URL.Path]
	if !ok {
		resp, err := c.origin.RoundTrip(r)
		if err != nil || resp.StatusCode != http.StatusOK {
			return resp, err
		}
		defer resp.Body.Close()
		if body, err = io.ReadAll(resp.Body); err != nil {
			return nil, err
		}
		if p, _ := carp.PlacementOf(r.Context()); p.MayStore {
			c.objects[r.URL.Path] = body
		}
	}
	return &http.Response{StatusCode: http.StatusOK, Body: io.NopCloser(bytes.NewReader(body))}, nil
}

func (c *cache) size() int {
	c.mu.Lock()
	defer c.mu.Unlock()
	return len(c.objects)
}
