package icp

import (
	"io"
	"net/http"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
)

func edited(r *http.Request, edit func(*http.Request)) *http.Request {
	edit(r)
	return r
}

func TestRequestsThatSkipICP(t *testing.T) {
	requests := map[string]*http.Request{
		"POST":       edited(newGet(t, testURL), func(r *http.Request) { r.Method = http.MethodPost }),
		"body":       edited(newGet(t, testURL), func(r *http.Request) { r.Body = io.NopCloser(strings.NewReader("x")) }),
		"other Host": edited(newGet(t, testURL), func(r *http.Request) { r.Host = "other.test" }),
		"no URL":     {},
		"no host":    newGet(t, "http:///a"),
		"https":      newGet(t, "https://origin.test/"),
		"user":       newGet(t, "http://u:p@origin.test/"),
		"long":       newGet(t, testURL+strings.Repeat("x", maxURL)),
	}
	for _, field := range []string{
		"Authorization: x", "authorization: x", "Proxy-Authorization: x", "Cookie: a=b", "Upgrade: websocket",
		"Pragma: no-cache", "Cache-Control: max-stale, No-Cache", "cache-control: no-store", "Cache-Control: max-age=0",
	} {
		requests[field] = newGet(t, testURL, field)
	}
	tr, base := newTier(t, Options{}, newNeighbor(t, "sibling", Hit, 200))
	for name, r := range requests {
		roundTrip(t, tr, r)
		assert.Equal(t, []*http.Request{r}, base.seen, name)
		base.seen = nil
	}
	assert.Equal(t, Stats{Skipped: int64(len(requests))}, tr.Node.Stats())
}

func TestRequestsThatUseICP(t *testing.T) {
	tr, base := newTier(t, Options{}, newNeighbor(t, "sibling", Hit, 200))
	for name, r := range map[string]*http.Request{
		"HEAD":      edited(newGet(t, testURL), func(r *http.Request) { r.Method = http.MethodHead }),
		"bare":      {URL: newGet(t, testURL).URL},
		"NoBody":    edited(newGet(t, testURL), func(r *http.Request) { r.Body = http.NoBody }),
		"same Host": edited(newGet(t, testURL), func(r *http.Request) { r.Host = "Origin.test:80" }),
		"max-age":   newGet(t, testURL, "Cache-Control: max-age=100"),
		"loopback":  newGet(t, "http://localhost/"),
	} {
		roundTrip(t, tr, r)
		assert.Empty(t, base.seen, name)
	}
}

func TestLoopbackURLIsNotForRemotePeers(t *testing.T) {
	tr, _ := newTier(t, Options{Peers: []Peer{sibling(1)}})
	tr.Node.querier.send = func([]byte, target) error { return io.ErrClosedPipe } // nothing leaves the host
	for url, want := range map[string]bool{
		testURL: true, "http://LOCALHOST./": false, "http://a.localhost/": false, "http://127.0.0.9/": false, "http://[::1]/": false,
	} {
		_, asked := tr.query(newGet(t, url))
		assert.Equal(t, want, asked, url)
	}
}

func TestOnlyIfCachedStopsHere(t *testing.T) {
	tr, base := newTier(t, Options{}, newNeighbor(t, "sibling", Hit, 200))
	resp, _ := roundTrip(t, tr, newGet(t, testURL, "Cache-Control: max-age=259200, only-if-cached"))
	assert.Equal(t, http.StatusGatewayTimeout, resp.StatusCode)
	assert.Empty(t, base.seen)
	assert.Equal(t, Stats{Skipped: 1}, tr.Node.Stats())
}
