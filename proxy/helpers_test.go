package proxy_test

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"log"
	"net"
	"net/http"
	"net/http/httptest"
	"net/url"
	"os"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/cachetier/cachetier/proxy"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// patience ends a test that would otherwise hang.
const patience = time.Minute

// failOnLog makes the server's complaints, such as a panic, fail the test.
type failOnLog struct{ t *testing.T }

func (f failOnLog) Write(p []byte) (int, error) {
	f.t.Errorf("the server logged: %s", p)
	return len(p), nil
}

func unstarted(t *testing.T, h http.Handler) *httptest.Server {
	s := httptest.NewUnstartedServer(h)
	s.Config.ErrorLog = log.New(failOnLog{t}, "", 0)
	t.Cleanup(func() {
		s.Close()
		if h, ok := h.(*proxy.Handler); ok {
			h.CloseIdleConnections()
		}
	})
	return s
}

// serve starts a server for h, and returns its URL.
func serve(t *testing.T, h http.Handler) *url.URL {
	s := unstarted(t, h)
	s.Start()
	return urlOf(s)
}

func serveFunc(t *testing.T, h http.HandlerFunc) *url.URL { return serve(t, h) }

// serveH2 starts an HTTP/2 server, and returns a transport that trusts it.
func serveH2(t *testing.T, h http.Handler) (*url.URL, *http.Transport) {
	s := unstarted(t, h)
	s.EnableHTTP2 = true
	s.StartTLS()
	transport := s.Client().Transport.(*http.Transport)
	transport.DisableCompression = true
	return urlOf(s), transport
}

func urlOf(s *httptest.Server) *url.URL {
	scheme, host, _ := strings.Cut(s.URL, "://")
	return &url.URL{Scheme: scheme, Host: host}
}

// serveTCP runs handle for each connection, which it closes afterwards.
func serveTCP(t *testing.T, handle func(*peer)) *url.URL {
	ln, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(t, err)
	var wg sync.WaitGroup
	wg.Go(func() {
		for {
			conn, err := ln.Accept()
			if err != nil {
				return
			}
			context.AfterFunc(t.Context(), func() { conn.Close() })
			wg.Go(func() {
				defer conn.Close()
				handle(newPeer(t, conn))
			})
		}
	})
	t.Cleanup(func() {
		ln.Close()
		wg.Wait()
	})
	return &url.URL{Scheme: "http", Host: ln.Addr().String()}
}

// canned starts an origin that answers one request with text, and hangs up.
func canned(t *testing.T, text string) *url.URL {
	return serveTCP(t, func(p *peer) {
		p.head()
		p.send(text)
	})
}

// mirror starts an origin whose answer is the head of the request, as it came.
func mirror(t *testing.T) *url.URL {
	return serveTCP(t, func(p *peer) {
		head := p.head()
		p.send(fmt.Sprintf("HTTP/1.1 200 OK\nConnection: close\nContent-Length: %d\n\n", len(head)))
		fmt.Fprint(p.conn, head)
	})
}

// A peer speaks HTTP byte for byte, with "\n" standing for CRLF.
type peer struct {
	t    *testing.T
	conn net.Conn
	*bufio.Reader
}

func newPeer(t *testing.T, conn net.Conn) *peer {
	_ = conn.SetDeadline(time.Now().Add(patience)) // fails only if the test has ended
	return &peer{t, conn, bufio.NewReader(conn)}
}

func dial(t *testing.T, server *url.URL) *peer {
	conn, err := net.Dial("tcp", server.Host)
	require.NoError(t, err)
	context.AfterFunc(t.Context(), func() { conn.Close() })
	return newPeer(t, conn)
}

func (p *peer) send(text string) *peer {
	fmt.Fprint(p.conn, strings.ReplaceAll(text, "\n", "\r\n"))
	return p
}

// head reads up to an empty line.
func (p *peer) head() string {
	var head string
	for !strings.HasSuffix(head, "\n\n") {
		line, err := p.ReadString('\n')
		if head += strings.Replace(line, "\r\n", "\n", 1); err != nil {
			break
		}
	}
	return head
}

// rest reads until the other side closes or resets the connection.
func (p *peer) rest() string {
	text, err := io.ReadAll(p)
	assert.NotErrorIs(p.t, err, os.ErrDeadlineExceeded, "the connection was held open")
	return strings.ReplaceAll(string(text), "\r\n", "\n")
}

func (p *peer) take(n int) string {
	text := make([]byte, n)
	_, err := io.ReadFull(p, text)
	assert.NoError(p.t, err)
	return string(text)
}

// response reads a whole response.
func (p *peer) response() (*http.Response, string) {
	p.t.Helper()
	resp, err := http.ReadResponse(p.Reader, nil)
	require.NoError(p.t, err)
	return resp, bodyOf(p.t, resp)
}

func bodyOf(t *testing.T, resp *http.Response) string {
	t.Helper()
	defer resp.Body.Close()
	body, err := io.ReadAll(resp.Body)
	require.NoError(t, err)
	return string(body)
}

// ask sends a request with no body, and returns the response.
func ask(t *testing.T, server *url.URL, line string, fields ...string) (*http.Response, string) {
	t.Helper()
	return dial(t, server).send(line + " HTTP/1.1\n" + strings.Join(append(fields, "Host: www.test"), "\n") + "\n\n").response()
}

func statusOf(resp *http.Response, _ string) int { return resp.StatusCode }

// results sets h's Done hook.
func results(h *proxy.Handler) <-chan proxy.Result {
	done := make(chan proxy.Result, 100)
	h.Done = func(_ *http.Request, r proxy.Result) { done <- r }
	return done
}

func await[T any](t *testing.T, c <-chan T) (value T) {
	t.Helper()
	select {
	case value = <-c:
	case <-time.After(patience):
		require.FailNow(t, "nothing came")
	}
	return value
}

type roundTripFunc func(*http.Request) (*http.Response, error)

func (f roundTripFunc) RoundTrip(r *http.Request) (*http.Response, error) { return f(r) }
