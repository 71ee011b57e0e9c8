package proxy_test

import (
	"context"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/cachetier/cachetier/collapse"
	"github.com/cachetier/cachetier/nexthop"
	"github.com/cachetier/cachetier/proxy"
)

// echo sends back what it reads, and says "bye" at the end.
func echo(p *peer) {
	_, _ = io.Copy(p.conn, p.Reader) // the other side checks what came
	p.send("bye")
}

func connect(t *testing.T, p, target *url.URL) *peer {
	return dial(t, p).send("CONNECT " + target.Host + " HTTP/1.1\nHost: a\n\n")
}

const established = "HTTP/1.1 200 Connection established\n\n"

func TestATunnelCarriesEarlyBytesAndAHalfClose(t *testing.T) {
	target := serveTCP(t, echo)
	for _, transport := range []http.RoundTripper{nil, new(nexthop.Transport), new(http.Transport)} {
		h := &proxy.Handler{Transport: transport}
		done, p := results(h), serve(t, h)
		for _, field := range []string{"", "Content-Length: 3\n"} {
			c := dial(t, p).send("CONNECT " + target.Host + " HTTP/1.1\nHost: a\n" + field + "\nearly")
			require.NoError(t, c.conn.(*net.TCPConn).CloseWrite())
			assert.Equal(t, established+"earlybye", c.rest())
			result := await(t, done)
			result.Elapsed = 0
			assert.Equal(t, proxy.Result{Status: 200, Received: 5, Sent: 8}, result)
		}
	}
}

func TestATunnelThroughAParent(t *testing.T) {
	heads := make(chan string, 1)
	parent := serveTCP(t, func(p *peer) {
		heads <- p.head()
		echo(p.send(established))
	})
	c := connect(t, serve(t, &proxy.Handler{Name: "edge.test", Transport: through(parent)}), &url.URL{Host: "site.test:443"})
	assert.Equal(t, established, c.head())
	assert.Equal(t, "a", c.send("a").take(1))
	assert.Equal(t, "CONNECT site.test:443 HTTP/1.1\nHost: site.test:443\nVia: 1.1 edge.test\n\n", await(t, heads))
}

type onlyParent string

func (addr onlyParent) Route(req nexthop.Request) nexthop.Route {
	return nexthop.NewRoute(req, nexthop.Hop{Addr: string(addr), Proxy: true})
}

func through(parent *url.URL) *nexthop.Transport {
	return &nexthop.Transport{Strategy: onlyParent(parent.Host)}
}

func TestWhatFollowsARefusedCONNECTIsNoRequest(t *testing.T) {
	origin := serveFunc(t, func(http.ResponseWriter, *http.Request) { t.Error("the origin was reached") })
	refusing := func(status string) *nexthop.Transport {
		return through(canned(t, "HTTP/1.1 "+status+" No\nContent-Length: 0\n\n"))
	}
	for _, c := range []struct {
		h      *proxy.Handler
		status int
	}{
		{&proxy.Handler{AllowTunnel: func(_ string, port uint16) bool { return port == 443 }}, 403},
		{&proxy.Handler{Origin: origin}, 405},
		{&proxy.Handler{Transport: &collapse.Transport{Base: new(nexthop.Transport)}}, 501},
		{&proxy.Handler{Transport: &http.Transport{Proxy: http.ProxyURL(origin)}}, 501},
		{&proxy.Handler{Connect: func(*http.Request) (net.Conn, error) { return nil, io.EOF }}, 502},
		{&proxy.Handler{Transport: refusing("451")}, 451},
		{&proxy.Handler{Transport: refusing("407")}, 502},
	} {
		client := connect(t, serve(t, c.h), origin).send("GET " + origin.String() + "/ HTTP/1.1\nHost: a\n\n")
		assert.Equal(t, c.status, statusOf(client.response()))
		assert.Empty(t, client.rest())
	}
}

func TestATunnelEndsWithTheServersContext(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	s := unstarted(t, new(proxy.Handler))
	s.Config.BaseContext = func(net.Listener) context.Context { return ctx }
	s.Start()
	c := connect(t, urlOf(s), serveTCP(t, echo))
	assert.Equal(t, established, c.head())
	cancel()
	assert.Empty(t, c.rest())
}

func TestATunnelOverHTTP2(t *testing.T) {
	p, client := serveH2(t, new(proxy.Handler))
	body, send := io.Pipe()
	resp, err := client.RoundTrip(&http.Request{Method: http.MethodConnect, URL: p, Host: serveTCP(t, echo).Host, Header: http.Header{}, Body: body})
	require.NoError(t, err)
	assert.Equal(t, 200, resp.StatusCode)
	fmt.Fprint(send, "a")
	send.Close()
	assert.Equal(t, "abye", bodyOf(t, resp))
}

// switching starts an origin that agrees to a protocol, and then echoes.
func switching(t *testing.T, protocol string) *url.URL {
	return serveTCP(t, func(p *peer) {
		p.head()
		echo(p.send("HTTP/1.1 101 Switching\nConnection: upgrade, X-Hop\nX-Hop: 1\nX-Accept: 1\nUpgrade: " + protocol + "\n\nhello"))
	})
}

const upgrade = "GET / HTTP/1.1\nHost: a\nConnection: keep-alive, Upgrade\nUpgrade: other, websocket\n\n"

func TestAnUpgrade(t *testing.T) {
	eachTransport(t, func(t *testing.T, transport http.RoundTripper) {
		h := &proxy.Handler{Transport: transport, Origin: switching(t, "WebSocket"), Name: "edge.test"}
		done := results(h)
		c := dial(t, serve(t, h)).send(upgrade + "early")
		assert.Equal(t, "HTTP/1.1 101 Switching Protocols\nConnection: Upgrade\nUpgrade: WebSocket\nVia: 1.1 edge.test\nX-Accept: 1\n\n", c.head())
		require.NoError(t, c.send("late").conn.(*net.TCPConn).CloseWrite())
		assert.Equal(t, "helloearlylatebye", c.rest())
		assert.Equal(t, 101, await(t, done).Status)
	})
}

func TestUpgradesThatAreNotMade(t *testing.T) {
	p := serve(t, &proxy.Handler{Origin: switching(t, "third")})
	assert.Equal(t, 502, statusOf(dial(t, p).send(upgrade).response()))
	assert.Equal(t, 502, statusOf(dial(t, p).send("POST / HTTP/1.1\nHost: a\nConnection: Upgrade\nUpgrade: third\nTransfer-Encoding: chunked\n\n1\na\n").response()))

	_, head := ask(t, serve(t, &proxy.Handler{Origin: mirror(t)}), "GET /", "Connection: Upgrade, HTTP2-Settings", "Upgrade: h2c", "HTTP2-Settings: AA")
	assert.NotRegexp(t, "(?i)upgrade|http2", head)

	resp, _ := ask(t, serve(t, &proxy.Handler{Origin: canned(t, "HTTP/1.1 426 No\nConnection: Upgrade\nUpgrade: websocket\nContent-Length: 0\n\n")}), "GET /")
	assert.Equal(t, "websocket", resp.Header.Get("Upgrade"))
}
