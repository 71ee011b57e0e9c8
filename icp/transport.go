package icp

import (
	"context"
	"net/http"
	"sync"

	"github.com/cachetier/cachetier/internal/cachecontrol"
	"github.com/cachetier/cachetier/nexthop"
)

// A Transport is an [http.RoundTripper] for a cache's misses. It asks the peers
// of a [Node], and fetches from the one that says HIT, or else from a parent that
// says MISS, or else through Base. A sibling is asked with "only-if-cached". If a
// hit proves false or the peers cannot be reached, the caller sees only Base's
// response.
//
// Only a plain GET or HEAD of an http URL is queried for. One with credentials,
// cookies or "no-cache" goes straight to Base; docs/icp.md has the full list. A
// request with "only-if-cached" has missed if it gets here, so it is answered
// with 504 and sent nowhere. That is how a sibling learns of a false hit.
//
// The zero value passes every request to [http.DefaultTransport]. A Transport is
// safe for concurrent use. Do not copy it or change its fields after first use.
type Transport struct {
	// Node asks the peers, and keeps the counters. The caller runs it. Nil means
	// that every request goes to Base as it is.
	Node *Node

	// Base takes the requests that no peer serves, with their contexts unchanged.
	// Nil means [http.DefaultTransport].
	Base http.RoundTripper

	// Fetcher carries requests to peers, with its timeouts, credentials and
	// trace. Its strategy is not used, nor is one in the request's context, so it
	// may be Base too. Nil means a zero one with the node's [Options.Self].
	Fetcher *nexthop.Transport

	once sync.Once
	own  nexthop.Transport // stands in for Fetcher
}

// RoundTrip implements [http.RoundTripper]. If a peer served the response,
// [nexthop.HopOf] returns its IP address and HTTP port.
func (t *Transport) RoundTrip(r *http.Request) (*http.Response, error) {
	if t.Node == nil {
		return t.base().RoundTrip(r)
	}
	stats := &t.Node.stats
	if directives(r.Header, "Cache-Control").OnlyIfCached {
		stats.add(&stats.Skipped, 1)
		return notCached(r), nil
	}
	var resp *http.Response
	switch result, asked := t.query(r); {
	case !asked:
		stats.add(&stats.Skipped, 1)
		return t.base().RoundTrip(r)
	case result.Hit != nil:
		resp = t.fetch(r, []Peer{*result.Hit}, &stats.HitFetches, &stats.FalseHits)
	case len(result.Parents) > 0:
		resp = t.fetch(r, result.Parents, &stats.ParentMisses, &stats.ParentErrors)
	}
	switch {
	case resp != nil:
		return resp, nil
	case r.Context().Err() != nil:
		return nil, context.Cause(r.Context()) // there is no body to close
	}
	return t.base().RoundTrip(r)
}

// CloseIdleConnections closes the idle connections to peers, and those of Base.
func (t *Transport) CloseIdleConnections() {
	t.fetcher().CloseIdleConnections()
	if base, ok := t.base().(interface{ CloseIdleConnections() }); ok {
		base.CloseIdleConnections()
	}
}

func (t *Transport) base() http.RoundTripper {
	if t.Base == nil {
		return http.DefaultTransport
	}
	return t.Base
}

func (t *Transport) fetcher() *nexthop.Transport {
	if t.Fetcher != nil {
		return t.Fetcher
	}
	t.once.Do(func() {
		if t.Node != nil {
			t.own.Self = t.Node.opts.Self
		}
	})
	return &t.own
}

// query asks the peers about r, if it may and can.
func (t *Transport) query(r *http.Request) (result Result, asked bool) {
	querier := t.Node.querier
	if !querier.anyoneToAsk() || !shareable(r) || querier.currentRoster().remote && isLoopback(r.URL.Hostname()) {
		return Result{}, false
	}
	result, err := t.Node.Query(r.Context(), nexthop.RequestFrom(r).URL.String())
	return result, err == nil || r.Context().Err() != nil
}

// fetch tries one sibling, or parents in order, and counts how that went. It
// returns nil if none serves r.
func (t *Transport) fetch(r *http.Request, peers []Peer, served, failed *int64) *http.Response {
	ctx, sibling, stats := r.Context(), !peers[0].Parent, &t.Node.stats
	out := r.WithContext(nexthop.WithStrategy(ctx, peerStrategy{peers, &t.Node.querier.fetches}))
	if sibling {
		out.Header = forSibling(r.Header)
	}
	resp, err := t.fetcher().RoundTrip(out)
	if hop, ok := nexthop.HopOf(resp); ok {
		t.Node.querier.fetches.succeeded(hop.Addr)
	}
	switch {
	case err != nil && ctx.Err() != nil:
		return nil
	case err != nil:
	case sibling && falseHit(resp):
		resp.Body.Close()
	default:
		stats.add(served, 1)
		resp.Request = r.WithContext(servedContext{resp.Request.Context(), ctx})
		return resp
	}
	stats.add(failed, 1)
	return nil
}

// falseHit reports whether a sibling's response may be its own error page or
// redirect, and not the stored object. Being wrong about that costs only a fetch.
func falseHit(resp *http.Response) bool {
	if len(resp.Header["X-Squid-Error"]) > 0 {
		return true
	}
	if d := cachecontrol.Parse(resp.Header["Cache-Control"]); d.NoStore && resp.StatusCode >= 300 {
		return true // it cannot have been stored; this is how ATS marks its own pages
	}
	switch resp.StatusCode {
	case http.StatusNotFound, http.StatusGone, http.StatusPreconditionFailed, http.StatusRequestedRangeNotSatisfiable:
		return false
	}
	return resp.StatusCode >= 400
}

func notCached(r *http.Request) *http.Response {
	if r.Body != nil {
		r.Body.Close()
	}
	return &http.Response{
		Status: "504 Gateway Timeout", StatusCode: http.StatusGatewayTimeout,
		Proto: "HTTP/1.1", ProtoMajor: 1, ProtoMinor: 1,
		Header: http.Header{"Cache-Control": {"no-store"}}, Body: http.NoBody, Request: r,
	}
}

// A servedContext is that of a peer's response. It keeps the hop for HopOf, but
// has the caller's strategy again, in case it is used for another request.
type servedContext struct {
	context.Context
	caller context.Context
}

func (c servedContext) Value(key any) any {
	value := c.Context.Value(key)
	if _, ours := value.(peerStrategy); ours {
		return c.caller.Value(key)
	}
	return value
}
