package main

import (
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"strings"
	"sync"
	"time"

	"github.com/cachetier/cachetier/collapse"
	"github.com/cachetier/cachetier/nexthop"
	"github.com/cachetier/cachetier/parentconfig"
)

const (
	clients           = 16
	requestsPerClient = 50
)

// compareProxies runs the clients, the proxies and a 1 KiB origin in this
// process, over loopback.
func compareProxies(t table, rounds int) {
	body := make([]byte, 1<<10)
	upstream := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Cache-Control", "max-age=60")
		w.Header().Set("Content-Type", "application/octet-stream")
		_, _ = w.Write(body) // the client reports a short body
	}))
	defer upstream.Close()
	addr := upstream.Listener.Addr().String()
	rules := must(parentconfig.Parse("parent.config", strings.NewReader("dest_domain=. round_robin=consistent_hash go_direct=false parent="+addr)))

	compareTransports(t, rounds, "ReverseProxy", nil, addr, rules, len(body))
	compareTransports(t, rounds, "ReverseProxy with a BufferPool", new(bufferPool), addr, rules, len(body))
}

// compareTransports puts each transport under a ReverseProxy for the origin at
// addr, whose responses have size bytes.
func compareTransports(t table, rounds int, name string, buffers httputil.BufferPool, addr string, rules nexthop.Strategy, size int) {
	base := func() *http.Transport { return &http.Transport{MaxIdleConnsPerHost: clients} }
	var trials []*trial
	for _, transport := range []http.RoundTripper{base(), base(), &nexthop.Transport{Strategy: rules, Base: base()}, &collapse.Transport{Base: base()}} {
		proxy := httptest.NewServer(&httputil.ReverseProxy{
			Transport: transport, BufferPool: buffers,
			Rewrite: func(r *httputil.ProxyRequest) { r.Out.URL.Scheme, r.Out.URL.Host, r.Out.Host = "http", addr, "" },
		})
		defer proxy.Close()
		client := &http.Client{Transport: base()}
		trials = append(trials, &trial{run: func() float64 { return thousandsASecond(client, proxy.URL, size) }})
	}
	bare, control, routed, collapsed := trials[0], trials[1], trials[2], trials[3]
	interleave(5*rounds, trials...)
	t.ratio(name+", bare / bare", "k req/s", control.series, bare.series)
	t.ratio(name+", nexthop / bare", "k req/s", routed.series, bare.series)
	t.ratio(name+", collapse / bare", "k req/s", collapsed.series, bare.series)
}

// thousandsASecond gives each client its own URLs, so that none collapse.
func thousandsASecond(client *http.Client, url string, size int) float64 {
	start := time.Now()
	var wg sync.WaitGroup
	for c := range clients {
		wg.Go(func() {
			for i := range requestsPerClient {
				resp := must(client.Get(fmt.Sprintf("%s/%d/%d", url, c, i)))
				if n := must(io.Copy(io.Discard, resp.Body)); n != int64(size) {
					check(fmt.Errorf("%s with %d bytes", resp.Status, n))
				}
				resp.Body.Close()
			}
		})
	}
	wg.Wait()
	return clients * requestsPerClient / time.Since(start).Seconds() / 1000
}
