package main

import (
	"bytes"
	"context"
	"errors"
	"io"
	"net/http"
	"sync/atomic"
	"time"

	"github.com/sandrolain/httpcache"

	"github.com/cachetier/cachetier/nexthop"
)

// maxObjectSize bounds what one response can take of memory.
const maxObjectSize = 16 << 20

// A cache is httpcache, fitted to the transport below it.
type cache struct {
	store httpcache.Cache
	next  http.RoundTripper
}

// RoundTrip gives each request an httpcache.Transport of its own, which is only
// a few settings. That lets one lookup see both the fetch and the write.
func (c *cache) RoundTrip(r *http.Request) (*http.Response, error) {
	l := &lookup{Cache: c.store, next: c.next, values: context.WithoutCancel(r.Context())}
	t := httpcache.Transport{Cache: l, Transport: l, IsPublicCache: true, AsyncRevalidateTimeout: time.Minute}
	return t.RoundTrip(r)
}

// A lookup is the store and the upstream transport, as one request sees them.
type lookup struct {
	httpcache.Cache
	next     http.RoundTripper
	values   context.Context // the client's request's, which hold its strategy
	mayStore atomic.Bool
}

// RoundTrip fetches a miss or a revalidation.
func (l *lookup) RoundTrip(r *http.Request) (*http.Response, error) {
	// httpcache revalidates in the background with an empty context.
	resp, err := l.next.RoundTrip(r.WithContext(withValues{r.Context(), l.values}))
	if err != nil {
		return nil, err
	}
	if r.Method == http.MethodGet && resp.StatusCode != http.StatusSwitchingProtocols {
		if err := readWhole(resp); err != nil {
			return nil, err
		}
	}
	hop, _ := nexthop.HopOf(resp)
	l.mayStore.Store(!hop.NoCache)
	return resp, nil
}

// Set allows one write for each fetch whose hop permits it. By itself, httpcache
// writes a response twice, and again on every hit.
func (l *lookup) Set(key string, response []byte) {
	if l.mayStore.Swap(false) {
		l.Cache.Set(key, response)
	}
}

// readWhole gives a response a known length. httpcache takes any short read for
// the end of the body, so it would store the first part of a chunked response as
// if that were all.
func readWhole(resp *http.Response) error {
	defer resp.Body.Close()
	body, err := io.ReadAll(io.LimitReader(resp.Body, maxObjectSize+1))
	if err != nil {
		return err
	}
	if len(body) > maxObjectSize {
		return errors.New("the response is too large for the cache")
	}
	resp.Body, resp.ContentLength, resp.TransferEncoding = io.NopCloser(bytes.NewReader(body)), int64(len(body)), nil
	return nil
}

// withValues is a context that looks in a second one for the values that it lacks.
type withValues struct {
	context.Context
	values context.Context
}

func (c withValues) Value(key any) any {
	if value := c.Context.Value(key); value != nil {
		return value
	}
	return c.values.Value(key)
}
