package carp_test

import (
	"bufio"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/cachetier/cachetier/carp"
	"github.com/cachetier/cachetier/nexthop"
)

// relayed sends a request through a Handler to the owner, and returns all that comes
// back. In both, "\n" stands for CRLF.
func relayed(t *testing.T, node *carp.Node, request string) string {
	t.Cleanup(node.CloseIdleConnections)
	entry := serve(t, (&carp.Handler{Node: node, Next: http.NotFoundHandler()}).ServeHTTP)
	conn, err := net.Dial("tcp", entry.Listener.Addr().String())
	require.NoError(t, err)
	defer conn.Close()
	require.NoError(t, conn.SetDeadline(time.Now().Add(time.Minute)))
	_, err = io.WriteString(conn, strings.ReplaceAll(request, "\n", "\r\n"))
	require.NoError(t, err)
	text, err := io.ReadAll(conn)
	require.NoError(t, err)
	return strings.ReplaceAll(string(text), "\r\n", "\n")
}

func TestARelayedResponseKeepsToTheRulesForProxies(t *testing.T) {
	const get, get10 = "GET / HTTP/1.1\nHost: a\nConnection: close\n\n", "GET / HTTP/1.0\nHost: a\n\n"
	const hinted = "HTTP/1.1 103 Early Hints\n\nHTTP/1.1 200 OK\nContent-Length: 6\n\n<html>"
	const switched = "HTTP/1.1 101 OK\nConnection: Upgrade\nUpgrade: chat\n\nhello"
	const via = `Via: 1\.1 carp-\w+\n`
	for name, c := range map[string]struct{ request, answer, want string }{
		"hints":              {get, hinted, `^HTTP/1.1 103 .*\n` + via + `\nHTTP/1.1 200 OK\nContent-Length: 6\n` + via},
		"hints for HTTP/1.0": {get10, hinted, `^HTTP/1.0 200 OK\nContent-Length: 6\n` + via + `Date: .*\n\n<html>$`},
		"proxy credentials":  {get, "HTTP/1.1 407 No\nProxy-Authenticate: Basic\nContent-Length: 0\n\n", `^HTTP/1.1 502 `},
		"upgrade required":   {get10, "HTTP/1.1 426 No\nConnection: Upgrade\nUpgrade: chat\nContent-Length: 0\n\n", `\nUpgrade: chat\n`},
		"upgrade":            {"GET / HTTP/1.1\nHost: a\nConnection: Upgrade\nUpgrade: chat\n\n", switched, `(?s)^HTTP/1.1 101 .*` + via + `\nhello$`},
		"broken off":         {get, "HTTP/1.1 200 OK\nTransfer-Encoding: chunked\n\n1\na\n", `\n\n1\na\n$`},
	} {
		t.Run(name, func(t *testing.T) {
			owner := serve(t, func(w http.ResponseWriter, _ *http.Request) {
				if conn, _, err := http.NewResponseController(w).Hijack(); assert.NoError(t, err) {
					_, _ = io.WriteString(conn, strings.ReplaceAll(c.answer, "\n", "\r\n"))
					conn.Close()
				}
			})
			assert.Regexp(t, c.want, relayed(t, frontOf(t, owner, carp.Config{}, nexthop.Options{}), c.request))
		})
	}
}

func TestARelayedRequestKeepsToTheRulesForProxies(t *testing.T) {
	sent := func(fields string) http.Header {
		text := relayed(t, frontOf(t, serve(t, echo), carp.Config{}, nexthop.Options{}), "GET / HTTP/1.0\nHost: a\n"+fields+"\n")
		resp, err := http.ReadResponse(bufio.NewReader(strings.NewReader(text)), nil)
		require.NoError(t, err)
		return sightingOf(t, resp).Header
	}
	assert.Equal(t, []string{"for=192.0.2.1, for=127.0.0.1"}, sent("Forwarded: for=192.0.2.1\n")["Forwarded"])
	header := sent("Connection: Forwarded, X-Forwarded-For, Upgrade\nUpgrade: chat\nForwarded: for=192.0.2.1\nX-Forwarded-For: 192.0.2.1\nExpect: 100-continue\n")
	assert.Equal(t, []string{"127.0.0.1"}, header["X-Forwarded-For"])
	assert.NotContains(t, header, "Forwarded")
	assert.NotContains(t, header, "Expect", "HTTP/1.0 has none")
	assert.NotContains(t, header, "Upgrade", "HTTP/1.0 has none")
}

func TestTheTrailerOfAnHTTP2OwnerIsRelayed(t *testing.T) {
	owner := httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Trailer", "Sum")
		_, _ = io.WriteString(w, "body")
		w.Header().Set("Sum", "42")
	}))
	owner.EnableHTTP2 = true
	owner.StartTLS()
	defer owner.Close()
	node := frontOf(t, owner, carp.Config{}, nexthop.Options{})
	node.Peers = owner.Client().Transport
	assert.Contains(t, relayed(t, node, "GET / HTTP/1.1\nHost: a\nConnection: close\n\n"), "\n0\nSum: 42\n\n")
}
