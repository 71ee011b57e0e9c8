package proxy_test

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"net/url"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/cachetier/cachetier/proxy"
)

// Each case stalls for good, so a loaded machine can only make it slower.
func TestWhateverStallsIsLetGo(t *testing.T) {
	const get, post = "GET / HTTP/1.1\nHost: a\n\n", "POST / HTTP/1.1\nHost: a\nContent-Length: 9\n\na"
	const chunked = "POST / HTTP/1.1\nHost: a\nTransfer-Encoding: chunked\n\n1\na\n"
	const begun, whole = "HTTP/1.1 200 OK\nContent-Length: 9\n\na", "HTTP/1.1 200 OK\nConnection: close\nContent-Length: 1\n\na"
	const switched = "HTTP/1.1 101 OK\nConnection: Upgrade\nUpgrade: websocket\n\n"
	for name, c := range map[string]struct {
		request, answer string
		endless         string // the origin repeats this after its answer
		status          int
	}{
		"upload":                        {post, "", "", 408},
		"chunked upload":                {chunked, "", "", 408},
		"upload in a response":          {post, begun, "", 200},
		"upload after a response":       {post, whole, "", 200},
		"chunks after a response":       {chunked, whole, "", 200},
		"origin":                        {get, begun, "", 200},
		"origin before its first byte":  {get, "HTTP/1.1 200 OK\n\n", "", 200},
		"download":                      {get, "HTTP/1.1 200 OK\n\n", "x", 200},
		"download of interim responses": {get, "", "HTTP/1.1 103 Early Hints\nLink: " + strings.Repeat("x", 4000) + "\n\n", 504},
		"upgrade":                       {upgrade, switched, "", 101},
		"download in an upgrade":        {upgrade, switched, "x", 101},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			released := make(chan struct{})
			h := &proxy.Handler{IdleTimeout: time.Second, ResponseHeaderTimeout: -1, Transport: new(http.Transport)}
			h.Origin = serveTCP(t, func(p *peer) {
				defer close(released)
				p.head()
				p.send(c.answer)
				if c.endless != "" {
					piece := strings.Repeat(strings.ReplaceAll(c.endless, "\n", "\r\n"), 1+64<<10/len(c.endless))
					for err := error(nil); err == nil; {
						_, err = io.WriteString(p.conn, piece)
					}
				}
				p.rest()
			})
			done := results(h)
			p, closed := serveWatched(t, h)
			dial(t, p).send(c.request)
			assert.Equal(t, c.status, await(t, done).Status)
			await(t, closed)
			await(t, released)
		})
	}
}

// serveWatched also tells when the server closes a client's connection.
func serveWatched(t *testing.T, h http.Handler) (*url.URL, <-chan struct{}) {
	s := unstarted(t, h)
	ln := watchedListener{s.Listener, make(chan struct{}, 100)}
	s.Listener = ln
	s.Start()
	return urlOf(s), ln.closed
}

type watchedListener struct {
	net.Listener
	closed chan struct{}
}

func (l watchedListener) Accept() (net.Conn, error) {
	conn, err := l.Listener.Accept()
	return watchedConn{conn, l.closed}, err
}

type watchedConn struct {
	net.Conn
	closed chan struct{}
}

func (c watchedConn) Close() error {
	c.closed <- struct{}{}
	return c.Conn.Close()
}

func TestAnIdleTunnelIsLetGo(t *testing.T) {
	released := make(chan string)
	target := serveTCP(t, func(p *peer) { released <- p.rest() })
	c := connect(t, serve(t, &proxy.Handler{IdleTimeout: time.Second}), target)
	assert.Equal(t, established, c.rest())
	assert.Empty(t, await(t, released))
}

func TestARefusedClientsBodyIsNotAwaited(t *testing.T) {
	p := serve(t, &proxy.Handler{Allow: []netip.Prefix{}, IdleTimeout: time.Second})
	for _, start := range []string{"POST http://origin.test/", "CONNECT origin.test:1"} {
		for _, framing := range []string{"Content-Length: 9", "Transfer-Encoding: chunked"} {
			assert.Contains(t, dial(t, p).send(start+" HTTP/1.1\nHost: a\n"+framing+"\n\n").rest(), " 403 ")
		}
	}
}

// The write that blocks is the server's, after the handler has returned.
func TestAClientThatAsksButNeverReadsIsLetGo(t *testing.T) {
	p, closed := serveWatched(t, &proxy.Handler{IdleTimeout: time.Second, Origin: &url.URL{Scheme: "http", Host: "origin.test"}})
	c, request := dial(t, p), "TRACE /"+strings.Repeat("x", 1500)+" HTTP/1.1\r\nHost: a\r\nMax-Forwards: 0\r\n\r\n"
	go func() {
		for err := error(nil); err == nil; {
			_, err = io.WriteString(c.conn, request)
		}
	}()
	await(t, closed)
}

func TestAnUnreadHTTP2DownloadIsLetGo(t *testing.T) {
	h := &proxy.Handler{IdleTimeout: time.Second, Origin: serveFunc(t, func(w http.ResponseWriter, _ *http.Request) {
		for err := error(nil); err == nil; {
			_, err = w.Write(make([]byte, 64<<10))
		}
	})}
	done := results(h)
	p, client := serveH2(t, h)
	resp, err := (&http.Client{Transport: client}).Get(p.String())
	require.NoError(t, err)
	defer resp.Body.Close()
	assert.ErrorContains(t, await(t, done).Err, "idle timeout")
}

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
