package proxy_test

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"net/url"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/cachetier/cachetier/proxy"
)

// trickle sends a byte each period, and then ends.
func trickle(ctx context.Context, n int, period time.Duration) io.ReadCloser {
	r, w := io.Pipe()
	go func() {
		for range n {
			select {
			case <-time.After(period):
				fmt.Fprint(w, "x")
			case <-ctx.Done():
			}
		}
		w.CloseWithError(ctx.Err())
	}()
	return r
}

func TestTheLimits(t *testing.T) {
	const minute = time.Minute
	for name, c := range map[string]struct {
		idle, header          time.Duration
		upload, think, stream time.Duration // the gaps in each part
		status                int
		sent                  int64
		elapsed               time.Duration
	}{
		"slow but steady":       {0, 0, 4 * minute, 4 * minute, 4 * minute, 200, 10, 84 * minute},
		"stalled stream":        {0, 0, 0, minute, 6 * minute, 200, 0, 6 * minute},
		"silent origin":         {0, 0, minute, time.Hour, 0, 504, 16, 15 * minute},
		"thinking is not idle":  {minute, time.Hour, 0, 59 * minute, 0, 200, 10, 59 * minute},
		"a body is no response": {time.Hour, minute, 2 * minute, 0, 2 * minute, 200, 10, 40 * minute},
		"no limits":             {-1, -1, time.Hour, time.Hour, time.Hour, 200, 10, 21 * time.Hour},
	} {
		synctest.Test(t, func(t *testing.T) {
			h := &proxy.Handler{IdleTimeout: c.idle, ResponseHeaderTimeout: c.header, Origin: &url.URL{Scheme: "http", Host: "origin.test"}}
			h.Transport = roundTripFunc(func(r *http.Request) (*http.Response, error) {
				_, err := io.Copy(io.Discard, r.Body)
				assert.NoError(t, err, name)
				select {
				case <-time.After(c.think):
					return &http.Response{StatusCode: http.StatusOK, ContentLength: -1, Body: trickle(r.Context(), 10, c.stream)}, nil
				case <-r.Context().Done():
					return nil, r.Context().Err()
				}
			})
			done := results(h)
			h.ServeHTTP(httptest.NewRecorder(), httptest.NewRequest(http.MethodPost, "/", trickle(t.Context(), 10, c.upload)))
			result := <-done
			assert.Equal(t, c.status, result.Status, name)
			assert.Equal(t, c.sent, result.Sent, name)
			assert.Equal(t, c.elapsed, result.Elapsed.Round(time.Second), name)
		})
	}
}

// A pipeWriter is the ResponseWriter of a client at the far end of a net.Pipe.
type pipeWriter struct {
	http.ResponseWriter
	conn net.Conn
}

func (w pipeWriter) Hijack() (net.Conn, *bufio.ReadWriter, error) {
	return w.conn, bufio.NewReadWriter(bufio.NewReader(w.conn), bufio.NewWriter(w.conn)), nil
}

func TestTrafficOneWayKeepsATunnelOpen(t *testing.T) {
	for _, uphill := range []bool{true, false} {
		synctest.Test(t, func(t *testing.T) {
			client, front := net.Pipe()
			target, back := net.Pipe()
			h := &proxy.Handler{Connect: func(*http.Request) (net.Conn, error) { return back, nil }}
			done, talker := results(h), target
			if uphill {
				talker = client
			}
			for _, conn := range []net.Conn{client, target} {
				go func() { _, _ = io.Copy(io.Discard, conn) }()
			}
			go func() { _, _ = io.Copy(talker, trickle(t.Context(), 10, 4*time.Minute)) }()
			r := httptest.NewRequest(http.MethodConnect, "site.test:443", nil)
			r.RemoteAddr = "127.0.0.1:1"
			h.ServeHTTP(pipeWriter{httptest.NewRecorder(), front}, r)
			result := <-done
			assert.EqualValues(t, 10, result.Sent+result.Received)
			assert.Equal(t, 45*time.Minute, result.Elapsed)
		})
	}
}
