package icp

import (
	"context"
	"errors"
	"net/http"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/cachetier/cachetier/hoststatus"
	"github.com/cachetier/cachetier/nexthop"
)

func TestSiblingHit(t *testing.T) {
	s, p := newNeighbor(t, "sibling", Hit, 200), newNeighbor(t, "parent", Miss, 200)
	tr, base := newTier(t, Options{Self: hoststatus.Self{Names: []string{"me.test"}}}, p, s)
	r := newGet(t, "http://origin.test/a%2fb?c", "cache-control: max-age=60", "Range: bytes=0-")
	before := r.Header.Clone()
	resp, body := roundTrip(t, tr, r)
	assert.Equal(t, "sibling", body)
	hop, _ := nexthop.HopOf(resp)
	assert.Equal(t, s.server.Listener.Addr().String(), hop.Addr)

	got := <-s.seen
	assert.Equal(t, "http://origin.test/a%2fb?c", got.RequestURI)
	assert.Equal(t, []string{"only-if-cached, max-age=60"}, got.Header["Cache-Control"])
	assert.Equal(t, "bytes=0-", got.Header.Get("Range"))
	assert.Equal(t, "1.1 me.test", got.Header.Get("Via"))
	assert.Equal(t, before, r.Header)
	assert.Equal(t, before, resp.Request.Header)
	assert.Empty(t, base.seen)
	assert.Empty(t, p.seen)
	assert.Equal(t, Stats{Queries: 1, Hits: 1, HitFetches: 1}, tr.Node.Stats())
}

func TestParentHitIsFinal(t *testing.T) {
	p := newNeighbor(t, "parent", Hit, 504)
	tr, _ := newTier(t, Options{}, newNeighbor(t, "other parent", Miss, 200), p)
	assert.Equal(t, "parent", servedBy(t, tr))
	assert.Empty(t, (<-p.seen).Header["Cache-Control"])
}

func TestMissGoesToParentsInTurn(t *testing.T) {
	p1, p2 := newNeighbor(t, "parent 1", Miss, 200), newNeighbor(t, "parent 2", Miss, 200)
	tr, _ := newTier(t, Options{}, newNeighbor(t, "sibling", Miss, 200), p1, newNeighbor(t, "parent 3", Denied, 200), p2)
	for _, want := range []string{"parent 1", "parent 2", "parent 1"} {
		assert.Equal(t, want, servedBy(t, tr))
	}
	assert.Empty(t, (<-p1.seen).Header["Cache-Control"])

	p2.server.Close()
	assert.Equal(t, "parent 1", servedBy(t, tr))
	p1.server.Close()
	assert.Equal(t, "base", servedBy(t, tr))
	assert.Equal(t, Stats{Queries: 5, ParentMisses: 4, ParentErrors: 1}, tr.Node.Stats())
}

// through routes to an HTTP parent and then, for an origin on loopback, direct.
type through struct{ parent *neighbor }

func (s through) Route(req nexthop.Request) nexthop.Route {
	hops := []nexthop.Hop{{Addr: s.parent.httpAddr().String(), Proxy: true}}
	if isLoopback(req.URL.Host) {
		hops = append(hops, nexthop.Hop{Direct: true})
	}
	return nexthop.NewRoute(req, hops...)
}

func TestMissGoesToHTTPParentThenOrigin(t *testing.T) {
	httpParent, origin := newNeighbor(t, "HTTP parent", silence, 200), newNeighbor(t, "origin", silence, 200)
	tr, _ := newTier(t, Options{}, newNeighbor(t, "sibling", Miss, 200))
	tr.Base = &nexthop.Transport{Strategy: through{httpParent}}
	_, body := roundTrip(t, tr, newGet(t, origin.server.URL))
	assert.Equal(t, "HTTP parent", body)

	httpParent.server.Close()
	_, body = roundTrip(t, tr, newGet(t, origin.server.URL))
	assert.Equal(t, "origin", body)
	assert.Equal(t, Stats{Queries: 2}, tr.Node.Stats())
}

func TestFalseHitGoesToBase(t *testing.T) {
	for _, status := range []int{504, 500, 503, 400, 403, 407, 429, 431, hangUp, neverReply} {
		s, p := newNeighbor(t, "sibling", Hit, status), newNeighbor(t, "parent", Miss, 200)
		tr, base := newTier(t, Options{}, s, p)
		if status == neverReply {
			tr.Fetcher = &nexthop.Transport{ResponseHeaderTimeout: 10 * time.Millisecond}
		}
		r := newGet(t, testURL)
		_, body := roundTrip(t, tr, r)
		require.Equal(t, "base", body, status)
		assert.Same(t, r, base.seen[0])
		assert.Empty(t, r.Header)
		assert.Equal(t, Stats{Queries: 1, Hits: 1, FalseHits: 1}, tr.Node.Stats())
	}
}

func TestSiblingsOwnPageIsAFalseHit(t *testing.T) {
	for _, field := range []string{"X-Squid-Error: 403 Access Denied", "Cache-Control: no-store"} {
		for _, status := range []int{302, 404} {
			tr, _ := newTier(t, Options{}, newNeighbor(t, "sibling", Hit, status, field))
			assert.Equal(t, "base", servedBy(t, tr), "%d %s", status, field)
		}
	}
}

func TestSiblingMayHoldAnyOtherStatus(t *testing.T) {
	for _, status := range []int{206, 301, 304, 404, 410, 412, 416} {
		tr, _ := newTier(t, Options{}, newNeighbor(t, "sibling", Hit, status))
		resp, _ := roundTrip(t, tr, newGet(t, testURL))
		assert.Equal(t, status, resp.StatusCode)
	}
}

func TestSilentPeerCostsTheTimeoutUntilDead(t *testing.T) {
	p := newNeighbor(t, "parent", silence, 200)
	tr, _ := newTier(t, Options{Timeout: 10 * time.Millisecond, DeadAfter: 2}, p)
	for range 5 {
		assert.Equal(t, "base", servedBy(t, tr))
	}
	assert.Equal(t, Stats{Queries: 5, Timeouts: 2}, tr.Node.Stats())
	assert.Equal(t, []Peer{p.Peer}, tr.Node.Dead())
}

func TestCallersStrategyIsForBaseAlone(t *testing.T) {
	chosen, unused := newNeighbor(t, "chosen", silence, 200), newNeighbor(t, "unused", silence, 200)
	shared := &nexthop.Transport{Strategy: through{unused}}
	ctx := nexthop.WithStrategy(t.Context(), through{chosen})
	for status, want := range map[int]string{200: "sibling", 504: "chosen"} {
		tr, _ := newTier(t, Options{}, newNeighbor(t, "sibling", Hit, status))
		tr.Base, tr.Fetcher = shared, shared
		resp, body := roundTrip(t, tr, newGet(t, testURL).WithContext(ctx))
		assert.Equal(t, want, body)

		_, body = roundTrip(t, shared, resp.Request)
		assert.Equal(t, "chosen", body, "the response's request is the caller's again")
	}
}

func TestCancelReachesNobodyElse(t *testing.T) {
	cause := errors.New("gone")
	querying, fetching := newWire(t), newNeighbor(t, "sibling", Hit, neverReply)
	for peer, underWay := range map[Peer]func(){
		querying.peer(): func() { querying.receive() },
		fetching.Peer:   func() { <-fetching.seen },
	} {
		tr, base := newTier(t, Options{Peers: []Peer{peer}})
		ctx, cancel := context.WithCancelCause(t.Context())
		r := newGet(t, testURL).WithContext(ctx)
		result := async(func() (*http.Response, error) { return tr.RoundTrip(r) })
		underWay()
		cancel(cause)
		assert.Equal(t, cause, (<-result).err)
		assert.Empty(t, base.seen)
		assert.Zero(t, tr.Node.Stats().FalseHits)
	}
}

func TestBusyOrClosedNodeIsPassedOver(t *testing.T) {
	w := newWire(t)
	tr, _ := newTier(t, Options{Peers: []Peer{w.peer()}, MaxPending: 1})
	pending := async(func() (Result, error) { return tr.Node.Query(t.Context(), testURL) })
	w.receive()
	assert.Equal(t, "base", servedBy(t, tr))

	require.NoError(t, tr.Node.Close())
	<-pending
	assert.Equal(t, "base", servedBy(t, tr))
	assert.Equal(t, Stats{Queries: 1, Busy: 1, Skipped: 2}, tr.Node.Stats())
}

func TestZeroTransport(t *testing.T) {
	var tr Transport
	defer tr.CloseIdleConnections()
	_, body := roundTrip(t, &tr, newGet(t, newNeighbor(t, "origin", silence, 200).server.URL))
	assert.Equal(t, "origin", body)
}
