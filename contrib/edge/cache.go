package main

import (
	"bytes"
	"context"
	"io"
	"net/http"
	"strings"
	"sync"
	"time"

	"github.com/sandrolain/httpcache"

	"github.com/cachetier/cachetier/nexthop"
)

// maxObjectSize is the largest body that is stored. A larger one only passes through.
const maxObjectSize = 16 << 20

// A cache is httpcache, fitted to the transport below it.
//
// Left to itself, httpcache takes every short read for the end of a body and
// stores what it has so far, on hits as well as misses. So it is used in two
// steps: a lookup, which cannot write, and a write, once a body is whole.
type cache struct {
	store httpcache.Cache
	next  http.RoundTripper
}

// library returns an httpcache.Transport, which is only a few settings.
func library(store httpcache.Cache, next http.RoundTripper) http.RoundTripper {
	return &httpcache.Transport{Cache: store, Transport: next, IsPublicCache: true, AsyncRevalidateTimeout: time.Minute}
}

type foregroundKey struct{}

func (c *cache) RoundTrip(r *http.Request) (*http.Response, error) {
	if r.Method == http.MethodGet && r.Header.Get("Range") != "" {
		return c.next.RoundTrip(r) // httpcache would delete the stored copy
	}
	r = r.Clone(context.WithValue(r.Context(), foregroundKey{}, true))
	l := &lookup{Cache: c.store, owner: c, request: r}
	resp, err := library(l, l).RoundTrip(r)
	if err != nil || l.fetched == nil {
		return resp, err
	}
	var storable bool
	if resp == l.fetched {
		// httpcache wraps the body of a GET that it would store, in a buffer with no limit.
		storable = resp.Body != l.fetchedBody || r.Method == http.MethodHead
		resp.Body = l.fetchedBody
	} else {
		storable = l.fetched.StatusCode == http.StatusNotModified // resp is the stored copy, refreshed
	}
	if storable && mayStore(l.fetched) {
		c.writeWhenWhole(r, resp)
	}
	return resp, nil
}

// mayStore has the objections that httpcache does not know of.
func mayStore(resp *http.Response) bool {
	hop, _ := nexthop.HopOf(resp)
	return !hop.NoCache && resp.Header["Set-Cookie"] == nil
}

// A lookup is the store and the upstream transport, as one request sees them.
type lookup struct {
	httpcache.Cache
	owner   *cache
	request *http.Request
	found   sync.Once

	fetched     *http.Response // nil after a hit
	fetchedBody io.ReadCloser
}

func (l *lookup) Get(key string) ([]byte, bool) {
	stored, ok := l.Cache.Get(key)
	if ok {
		// httpcache would take a 304 for the client's copy as one for its own.
		l.found.Do(func() {
			l.request.Header.Del("If-None-Match")
			l.request.Header.Del("If-Modified-Since")
		})
	}
	return stored, ok
}

func (*lookup) Set(string, []byte) {}

// RoundTrip fetches a miss or a revalidation.
func (l *lookup) RoundTrip(r *http.Request) (*http.Response, error) {
	if r.Context().Value(foregroundKey{}) == nil {
		return l.revalidateInBackground(r)
	}
	resp, err := l.owner.next.RoundTrip(r)
	if err == nil {
		l.fetched, l.fetchedBody = resp, resp.Body
	}
	return resp, err
}

// revalidateInBackground gets an empty context from httpcache. It keeps that
// one's timeout, and takes the values of the client's, which hold its strategy.
func (l *lookup) revalidateInBackground(r *http.Request) (*http.Response, error) {
	ctx, cancel := context.WithCancel(context.WithoutCancel(l.request.Context()))
	defer cancel()
	defer context.AfterFunc(r.Context(), cancel)()
	resp, err := l.owner.next.RoundTrip(r.WithContext(ctx))
	if err != nil {
		return nil, err
	}
	defer resp.Body.Close()
	if mayStore(resp) {
		l.owner.writeWhenWhole(r, resp)
	}
	if _, err := io.Copy(io.Discard, http.MaxBytesReader(nil, resp.Body, maxObjectSize)); err != nil {
		return nil, err
	}
	resp.Body = http.NoBody
	return resp, nil
}

// writeWhenWhole stores resp when its body has been read to the end.
func (c *cache) writeWhenWhole(r *http.Request, resp *http.Response) {
	whole := &http.Response{StatusCode: resp.StatusCode, ProtoMajor: 1, ProtoMinor: 1,
		Header: resp.Header.Clone(), ContentLength: resp.ContentLength, Body: http.NoBody, Request: r}
	switch {
	case r.Method == http.MethodHead || resp.ContentLength == 0:
		c.write(whole)
	case resp.ContentLength <= maxObjectSize:
		resp.Body = &recorder{ReadCloser: resp.Body, done: func(body []byte) {
			whole.Body, whole.ContentLength = io.NopCloser(bytes.NewReader(body)), int64(len(body))
			c.write(whole)
		}}
	}
}

// write plays a whole response to httpcache, and stores what that makes of it.
func (c *cache) write(whole *http.Response) {
	if lines := whole.Header["Cache-Control"]; lines != nil {
		// httpcache would miss a "private" that is in capitals or on a second line.
		whole.Header.Set("Cache-Control", strings.ToLower(strings.Join(lines, ", ")))
	}
	p := &replay{response: whole}
	resp, err := library(p, p).RoundTrip(whole.Request)
	if err != nil {
		return
	}
	defer resp.Body.Close()
	if _, err := io.Copy(io.Discard, resp.Body); err == nil && p.entry != nil {
		c.store.Set(p.key, p.entry)
	}
}

// A replay is an empty store that notes its last write, and an upstream with one response.
type replay struct {
	response *http.Response
	key      string
	entry    []byte
}

func (p *replay) RoundTrip(*http.Request) (*http.Response, error) { return p.response, nil }
func (p *replay) Set(key string, entry []byte)                    { p.key, p.entry = key, entry }
func (*replay) Get(string) ([]byte, bool)                         { return nil, false }
func (*replay) Delete(string)                                     {}

// A recorder keeps a copy of a body as it streams past. It calls done once, at
// the end, unless the body has broken off or grown too large.
type recorder struct {
	io.ReadCloser
	body []byte
	done func(body []byte) // nil once recording has stopped
}

func (r *recorder) Read(p []byte) (int, error) {
	n, err := r.ReadCloser.Read(p)
	if r.done == nil {
		return n, err
	}
	r.body = append(r.body, p[:n]...)
	tooLarge := len(r.body) > maxObjectSize
	if err == io.EOF && !tooLarge {
		r.done(r.body)
	}
	if err != nil || tooLarge {
		r.body, r.done = nil, nil
	}
	return n, err
}
