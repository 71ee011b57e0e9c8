package main

import (
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/sandrolain/httpcache"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// startEdge returns an edge whose origin answers with h, by default for an hour.
func startEdge(t *testing.T, h http.HandlerFunc) (edge testNode, fetches *atomic.Int64) {
	fetches = new(atomic.Int64)
	return startNode(t, "edge", serve(t, func(w http.ResponseWriter, r *http.Request) {
		fetches.Add(1)
		w.Header().Set("Cache-Control", "max-age=3600")
		h(w, r)
	}), nil), fetches
}

func send(t *testing.T, method, url string, header http.Header) (status int, _ http.Header, body string) {
	r, err := http.NewRequestWithContext(t.Context(), method, url, nil)
	require.NoError(t, err)
	r.Header = header
	resp, err := http.DefaultClient.Do(r)
	require.NoError(t, err)
	defer resp.Body.Close()
	all, err := io.ReadAll(resp.Body)
	require.NoError(t, err)
	return resp.StatusCode, resp.Header, string(all)
}

func TestEverySizeIsServed(t *testing.T) {
	for size, writes := range map[int]int{0: 1, 8192: 1, maxObjectSize: 1, maxObjectSize + 1: 0} {
		for _, chunked := range []bool{false, true} {
			t.Run(fmt.Sprint(size, " chunked=", chunked), func(t *testing.T) {
				body := strings.Repeat("x", size)
				edge, fetches := startEdge(t, func(w http.ResponseWriter, _ *http.Request) {
					if !chunked {
						w.Header().Set("Content-Length", fmt.Sprint(size))
					}
					w.(http.Flusher).Flush()
					fmt.Fprint(w, body)
				})
				wantBody(t, edge.URL, body)
				wantBody(t, edge.URL, body)
				assert.EqualValues(t, writes, edge.store.writes.Load())
				assert.LessOrEqual(t, fetches.Load(), int64(2-writes))
			})
		}
	}
}

func TestBodyStreamsAndIsNotStoredIfCutShort(t *testing.T) {
	cut := make(chan struct{})
	edge, _ := startEdge(t, func(w http.ResponseWriter, r *http.Request) {
		fmt.Fprint(w, "first")
		w.(http.Flusher).Flush()
		select {
		case <-cut:
		case <-r.Context().Done():
		}
		panic(http.ErrAbortHandler)
	})
	resp, err := (&http.Client{Timeout: patience}).Get(edge.URL)
	require.NoError(t, err)
	defer resp.Body.Close()
	_, err = io.ReadFull(resp.Body, make([]byte, len("first")))
	require.NoError(t, err)
	close(cut)
	_, err = io.ReadAll(resp.Body)
	require.ErrorIs(t, err, io.ErrUnexpectedEOF)
	assert.Zero(t, edge.store.writes.Load())
}

func TestPersonalResponseIsNotStored(t *testing.T) {
	for _, field := range [][2]string{{"Cache-Control", "private"}, {"Cache-Control", "No-Store"}, {"Set-Cookie", "session=1"}} {
		edge, fetches := startEdge(t, func(w http.ResponseWriter, _ *http.Request) {
			w.Header().Add(field[0], field[1])
			fmt.Fprint(w, "mine")
		})
		wantBody(t, edge.URL, "mine")
		wantBody(t, edge.URL, "mine")
		assert.EqualValues(t, 2, fetches.Load(), field)
		assert.Zero(t, edge.store.writes.Load(), field)
	}
}

func TestRangeLeavesTheStoredCopy(t *testing.T) {
	edge, fetches := startEdge(t, func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, "object") })
	wantBody(t, edge.URL, "object")
	send(t, http.MethodGet, edge.URL, http.Header{"Range": {"bytes=0-1"}})
	wantBody(t, edge.URL, "object")
	assert.EqualValues(t, 2, fetches.Load())
}

func TestHeadIsStored(t *testing.T) {
	edge, fetches := startEdge(t, func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, "object") })
	for range 2 {
		_, header, _ := send(t, http.MethodHead, edge.URL, nil)
		assert.Equal(t, "6", header.Get("Content-Length"))
	}
	assert.EqualValues(t, 1, fetches.Load())
	wantBody(t, edge.URL, "object")
}

func TestOnlyOurOwn304RefreshesTheStoredCopy(t *testing.T) {
	var version atomic.Int64
	edge, fetches := startEdge(t, func(w http.ResponseWriter, r *http.Request) {
		etag := fmt.Sprintf(`"%d"`, version.Load())
		w.Header().Set("Etag", etag)
		if r.Header.Get("If-None-Match") == etag {
			w.WriteHeader(http.StatusNotModified)
			return
		}
		w.Header().Set("Cache-Control", "max-age=0")
		fmt.Fprint(w, etag)
	})
	status, _, _ := send(t, http.MethodGet, edge.URL, http.Header{"If-None-Match": {`"0"`}})
	assert.Equal(t, http.StatusNotModified, status, "with no stored copy, the origin judges")
	for range 3 { // a miss, a revalidation and a hit
		wantBody(t, edge.URL, `"0"`)
	}
	assert.EqualValues(t, 3, fetches.Load())

	version.Add(1)
	send(t, http.MethodGet, edge.URL, http.Header{"If-None-Match": {`"1"`}, "Cache-Control": {"no-cache"}})
	wantBody(t, edge.URL, `"1"`)
}

type roundTripFunc func(*http.Request) (*http.Response, error)

func (f roundTripFunc) RoundTrip(r *http.Request) (*http.Response, error) { return f(r) }

// The upstream needs no socket, so a revalidation ends while the stale copy is being read.
func TestStaleHitDoesNotUndoItsRevalidation(t *testing.T) {
	var fetches atomic.Int64
	store := &countingStore{Cache: httpcache.NewMemoryCache()}
	client := &http.Client{Transport: &cache{store: store, next: roundTripFunc(func(*http.Request) (*http.Response, error) {
		w := httptest.NewRecorder()
		w.Header().Set("Date", time.Now().UTC().Format(http.TimeFormat))
		w.Header().Set("Cache-Control", "max-age=0, stale-while-revalidate=3600")
		w.Header().Set("Version", fmt.Sprint(fetches.Add(1)))
		fmt.Fprint(w, strings.Repeat("x", 50_000))
		return w.Result(), nil
	})}}
	for i := range int64(300) {
		resp, err := client.Get("http://a.test/")
		require.NoError(t, err)
		_, err = io.Copy(io.Discard, resp.Body)
		require.NoError(t, err)
		resp.Body.Close()
		require.Equal(t, fmt.Sprint(max(i, 1)), resp.Header.Get("Version"))
		require.Eventually(t, func() bool { return store.writes.Load() == i+1 }, patience, tick)
	}
}
