// ICP runs an origin and two caches on loopback. The caches are siblings, so
// each object is fetched from the origin once, whichever of them is asked first.
package main

import (
	"context"
	"fmt"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"net/url"
	"os"
	"sync/atomic"

	"github.com/cachetier/cachetier/icp"
)

func main() {
	if err := run(os.Stdout); err != nil {
		log.Fatal(err)
	}
}

func run(w io.Writer) error {
	var fetches atomic.Int64
	origin := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		fetches.Add(1)
		fmt.Fprintln(w, "the content of", r.URL.Path)
	}))
	defer origin.Close()

	ctx := context.Background()
	var caches []*cache
	var fleet []icp.Peer
	for _, name := range []string{"east", "west"} {
		c, err := startCache(ctx, name)
		if err != nil {
			return err
		}
		defer c.stop()
		caches, fleet = append(caches, c), append(fleet, c.peer())
	}
	// Both take the same list, as from one icp.config. Each leaves itself out.
	for _, c := range caches {
		if err := c.node.SetPeers(ctx, fleet); err != nil {
			return err
		}
	}

	east, west := caches[0], caches[1]
	for _, step := range []struct {
		cache *cache
		path  string
	}{{east, "/a"}, {west, "/a"}, {west, "/a"}, {west, "/b"}, {east, "/b"}} {
		source, err := get(step.cache, origin.URL+step.path)
		if err != nil {
			return err
		}
		fmt.Fprintf(w, "%s: %s from %s\n", step.cache.name, step.path, source)
	}
	fmt.Fprintln(w, "origin fetches:", fetches.Load())
	return nil
}

// get fetches a URL with c as the proxy, and returns where c found it.
func get(c *cache, target string) (source string, err error) {
	proxy := &url.URL{Scheme: "http", Host: c.server.Listener.Addr().String()}
	client := &http.Client{Transport: &http.Transport{Proxy: http.ProxyURL(proxy), DisableKeepAlives: true}}
	resp, err := client.Get(target)
	if err != nil {
		return "", err
	}
	defer resp.Body.Close()
	if resp.StatusCode != http.StatusOK {
		return "", fmt.Errorf("%s: %s", c.name, resp.Status)
	}
	_, err = io.Copy(io.Discard, resp.Body)
	return resp.Header.Get("X-Source"), err
}
