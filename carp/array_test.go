package carp_test

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"net/http/httputil"
	"net/url"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/cachetier/cachetier/carp"
	"github.com/cachetier/cachetier/hoststatus"
)

func TestOneOwnerWhereverARequestEnters(t *testing.T) {
	inEachMode(t, func(t *testing.T, mode carp.Mode) {
		c := newCluster(t, setup{Config: carp.Config{Mode: mode}})
		const urls = 30
		for i := range urls {
			target := fmt.Sprintf([]string{"/%d", "/a|é/%d;?b=1;c=%%zz", "/x//../%%2f%d?"}[i%3], i)
			for _, entry := range c.nodes {
				s := c.get(entry, target)
				assert.Equal(t, c.ranking(target)[0].addr, s.servedBy())
				assert.Equal(t, "/mapped"+target, s.URI)
				assert.Equal(t, site, s.Host)
				assert.True(t, s.mayStore())
				assert.Empty(t, s.carpFields())
			}
		}
		assert.EqualValues(t, 2*urls, c.forwards())
	})
}

func TestNoRequestIsLostWhenANodeStopsAndReturns(t *testing.T) {
	inEachMode(t, func(t *testing.T, mode carp.Mode) {
		c := newCluster(t, setup{Config: carp.Config{Mode: mode}})
		leaver := c.ranking("/0")[0]
		stayers := slices.DeleteFunc(slices.Clone(c.nodes), func(n *testNode) bool { return n == leaver })
		expect := func(entries []*testNode, gone *testNode) {
			for i := range 20 {
				path := fmt.Sprint("/", i)
				owner := slices.DeleteFunc(c.ranking(path), func(n *testNode) bool { return n == gone })[0]
				for _, entry := range entries {
					s := sightingOf(t, c.send(newRequest(entry.addr, http.MethodPost, path, "upload")))
					assert.Equal(t, owner.addr, s.servedBy())
					assert.Equal(t, "upload", s.Body)
					assert.Equal(t, "/mapped"+path, s.URI)
					assert.True(t, s.mayStore())
				}
			}
		}
		expect(c.nodes, nil)

		require.NoError(t, leaver.server.Close())
		c.client.CloseIdleConnections()
		for _, n := range stayers {
			n.CloseIdleConnections() // a POST that races with the closing of a connection cannot be repeated
		}
		expect(stayers, leaver)
		for _, n := range stayers {
			assert.EqualValues(t, 1, n.Stats().FailedAttempts, "one failure takes it down")
		}

		c.restart(leaver)
		for _, n := range stayers {
			run(t, n.Node)
			eventually(t, func() bool { return n.health.Reasons(leaver.addr) == 0 })
		}
		expect(c.nodes, nil)
	})
}

func TestNodeIsKilledUnderLoad(t *testing.T) {
	inEachMode(t, func(t *testing.T, mode carp.Mode) {
		c := newCluster(t, setup{Config: carp.Config{Mode: mode, HealthInterval: 200 * time.Millisecond}, adjust: func(_ *cluster, n *testNode) {
			// With no body, a response cannot be cut short after it has begun.
			n.handler.Next = http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { w.Header().Set("Served-By", n.addr) })
		}})
		order := c.ranking("/0")
		run(t, order[1].Node)
		run(t, order[2].Node)
		var last atomic.Value // who served /0
		var clients sync.WaitGroup
		ctx, stop := context.WithCancel(context.Background())
		defer clients.Wait()
		defer stop()
		for _, entry := range []*testNode{order[1], order[2], order[1], order[2]} {
			clients.Go(func() {
				for i := 0; ctx.Err() == nil; i++ {
					resp, err := c.client.RoundTrip(newRequest(entry.addr, http.MethodGet, fmt.Sprint("/", i%5), ""))
					if !assert.NoError(t, err) {
						return
					}
					resp.Body.Close()
					assert.Equal(t, http.StatusOK, resp.StatusCode)
					if i%5 == 0 {
						last.Store(resp.Header.Get("Served-By"))
					}
				}
			})
		}
		eventually(t, func() bool { return last.Load() == order[0].addr })
		require.NoError(t, order[0].server.Close())
		eventually(t, func() bool { return last.Load() == order[1].addr })
		c.restart(order[0])
		eventually(t, func() bool { return last.Load() == order[0].addr })
	})
}

func TestForwardedOnceThoughMembersDisagree(t *testing.T) {
	inEachMode(t, func(t *testing.T, mode carp.Mode) {
		c := newCluster(t, setup{Config: carp.Config{Mode: mode}})
		order := c.ranking("/a")
		order[2].health.SetDown(order[0].addr, hoststatus.Manual, 0)
		assert.Equal(t, order[1].addr, c.get(order[2], "/a").servedBy())
		assert.EqualValues(t, 1, c.forwards())
	})
}

func TestNodeThatIsDownDrains(t *testing.T) {
	c := newCluster(t, setup{})
	order := c.ranking("/a")
	order[0].health.SetDown(order[0].addr, hoststatus.Manual, 0)
	assert.Equal(t, order[1].addr, c.get(order[0], "/a").servedBy())

	order[0].health.SetDown("127.0.0.1", hoststatus.Manual, 0)
	s := c.get(order[0], "/a")
	assert.Equal(t, order[0].addr, s.servedBy(), "with nobody up it is served here")
	assert.False(t, s.mayStore())
}

func TestReplicaServesItself(t *testing.T) {
	c := newCluster(t, setup{Config: carp.Config{Replicas: 2}})
	order := c.ranking("/a")
	s := c.get(order[1], "/a")
	assert.Equal(t, order[1].addr, s.servedBy())
	assert.True(t, s.mayStore())
	assert.Equal(t, order[0].addr, c.get(order[2], "/a").servedBy())
}

func TestReplicaFillsFromTheFirstOwner(t *testing.T) {
	inEachMode(t, func(t *testing.T, mode carp.Mode) {
		c := newCluster(t, setup{Config: carp.Config{Mode: mode, Replicas: 2}, adjust: func(_ *cluster, n *testNode) {
			n.proxy.Transport = &carp.Transport{Node: n.Node, Base: n.proxy.Transport}
			rewrite := n.proxy.Rewrite
			n.proxy.Rewrite = func(pr *httputil.ProxyRequest) {
				rewrite(pr)
				if other := pr.In.Header.Get("Fetch-Instead"); other != "" {
					pr.Out.URL.Path = other
				}
			}
		}})
		order := c.ranking("/a")
		s := c.get(order[1], "/a")
		assert.Equal(t, order[0].addr, s.servedBy())
		assert.Equal(t, "/mapped/a", s.URI)
		assert.EqualValues(t, 1, c.forwards())

		s = c.get(order[1], "/a", "Fetch-Instead", "/b")
		assert.Equal(t, "/b", s.URI, "another request with the same context is not the fill")

		require.NoError(t, order[0].server.Close())
		s = c.get(order[1], "/a")
		assert.Equal(t, order[1].addr, s.servedBy())
		assert.Equal(t, "/mapped/a", s.URI)
		assert.EqualValues(t, 3, order[1].Stats().NotForwarded)
	})
}

func TestPostRemapByATransportUnderNext(t *testing.T) {
	c := newCluster(t, setup{Config: carp.Config{Mode: carp.PostRemap}, adjust: func(_ *cluster, n *testNode) {
		remap, rewrite := n.handler.Remap, n.proxy.Rewrite
		n.handler.Remap = nil
		n.proxy.Transport = &carp.Transport{Node: n.Node, Base: n.proxy.Transport}
		n.proxy.Rewrite = func(pr *httputil.ProxyRequest) {
			rewrite(pr)
			if p, _ := carp.PlacementOf(pr.In.Context()); !p.Origin.IsValid() {
				remap(pr.Out)
			}
		}
	}})
	for _, entry := range c.nodes {
		s := c.get(entry, "/a")
		assert.Equal(t, c.ranking("/a")[0].addr, s.servedBy())
		assert.Equal(t, "/mapped/a", s.URI)
	}
	assert.EqualValues(t, 2, c.forwards())
}

func TestForwardProxy(t *testing.T) {
	inEachMode(t, func(t *testing.T, mode carp.Mode) {
		c := newCluster(t, setup{Config: carp.Config{Mode: mode}, adjust: func(_ *cluster, n *testNode) {
			n.handler.Remap = func(*http.Request) bool { return true }
		}})
		owners := map[string]bool{}
		for _, entry := range c.nodes {
			transport := &http.Transport{Proxy: http.ProxyURL(&url.URL{Host: entry.addr}), DisableKeepAlives: true}
			resp, err := (&http.Client{Transport: transport}).Get(c.origin.URL + "/a?b")
			require.NoError(t, err)
			s := sightingOf(t, resp)
			assert.Equal(t, "/a?b", s.URI)
			owners[s.servedBy()] = true
		}
		assert.Len(t, owners, 1)
	})
}

func TestRemapRefuses(t *testing.T) {
	inEachMode(t, func(t *testing.T, mode carp.Mode) {
		c := newCluster(t, setup{Config: carp.Config{Mode: mode}})
		for _, entry := range c.nodes {
			r := newRequest(entry.addr, http.MethodGet, "/a", "")
			r.Host = "unknown.test"
			assert.Equal(t, http.StatusNotFound, c.send(r).StatusCode)
		}
	})
}

func TestResponseStreams(t *testing.T) {
	more := make(chan struct{})
	c := newCluster(t, setup{adjust: func(_ *cluster, n *testNode) {
		n.handler.Next = http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
			w.Header().Set("Content-Length", "4")
			fmt.Fprint(w, "ab")
			w.(http.Flusher).Flush()
			<-more
			fmt.Fprint(w, "cd")
		})
	}})
	resp := c.send(newRequest(c.ranking("/a")[1].addr, http.MethodGet, "/a", ""))
	_, err := io.ReadFull(resp.Body, make([]byte, 2))
	close(more)
	require.NoError(t, err)
	rest, err := io.ReadAll(resp.Body)
	require.NoError(t, err)
	assert.Equal(t, "cd", string(rest))
}

func TestUpgradeIsRelayed(t *testing.T) {
	c := newCluster(t, setup{adjust: func(_ *cluster, n *testNode) {
		n.handler.Next = http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
			if conn, _, err := http.NewResponseController(w).Hijack(); assert.NoError(t, err) {
				defer conn.Close()
				fmt.Fprint(conn, "HTTP/1.1 101 Switching Protocols\r\nConnection: Upgrade\r\nUpgrade: echo\r\n\r\n")
				_, _ = io.CopyN(conn, conn, 4)
			}
		})
	}})
	resp := c.send(newRequest(c.ranking("/a")[1].addr, http.MethodGet, "/a", "", "Connection", "Upgrade", "Upgrade", "echo"))
	require.Equal(t, http.StatusSwitchingProtocols, resp.StatusCode)
	fmt.Fprint(resp.Body.(io.Writer), "ping")
	got, err := io.ReadAll(resp.Body)
	require.NoError(t, err)
	assert.Equal(t, "ping", string(got))
}
