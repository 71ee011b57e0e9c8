package proxy_test

import (
	"fmt"
	"io"
	"net/http"
	"net/http/httputil"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/cachetier/cachetier/collapse"
	"github.com/cachetier/cachetier/hoststatus"
	"github.com/cachetier/cachetier/nexthop"
	"github.com/cachetier/cachetier/proxy"
)

// eachTransport runs a test over each transport that must change nothing.
func eachTransport(t *testing.T, test func(*testing.T, http.RoundTripper)) {
	for name, transport := range map[string]http.RoundTripper{
		"default":  nil,
		"nexthop":  new(nexthop.Transport),
		"net/http": new(http.Transport),
		"collapse": &collapse.Transport{Base: new(nexthop.Transport)},
	} {
		t.Run(name, func(t *testing.T) { test(t, transport) })
	}
}

func TestTheTargetIsUnchanged(t *testing.T) {
	eachTransport(t, func(t *testing.T, transport http.RoundTripper) {
		origin := mirror(t)
		forward := serve(t, &proxy.Handler{Transport: transport})
		reverse := serve(t, &proxy.Handler{Transport: transport, Origin: origin})
		under := *origin
		under.Path = "/b c/"
		below := serve(t, &proxy.Handler{Transport: transport, Origin: &under})
		for _, target := range []string{"/", "/é|%2f%41{}^?a;b=%zz&é", "/a/../b//c/.", "//a", "/a?", "/a;b=c", "/%25%2F"} {
			_, head := ask(t, forward, "GET "+origin.String()+target)
			assert.Contains(t, head, "GET "+target+" HTTP/1.1\nHost: "+origin.Host+"\n")
			_, head = ask(t, reverse, "GET "+target)
			assert.Contains(t, head, "GET "+target+" HTTP/1.1\nHost: "+origin.Host+"\n")
			_, head = ask(t, below, "GET "+target)
			assert.Contains(t, head, "GET /b%20c"+target+" HTTP/1.1\n")
		}
		_, head := ask(t, reverse, "GET //a|")
		assert.Contains(t, head, "GET "+origin.String()+"//a| HTTP/1.1\n", "net/http can write it only so")
		_, head = ask(t, forward, "OPTIONS "+origin.String())
		assert.Contains(t, head, "OPTIONS * HTTP/1.1\n")
	})
}

func TestAnOddPathThroughTheTransportsOwnProxy(t *testing.T) {
	p := serve(t, &proxy.Handler{Transport: &http.Transport{Proxy: http.ProxyURL(mirror(t))}})
	_, head := ask(t, p, "GET http://origin.test/é|")
	assert.Contains(t, head, "GET http://origin.test/é| HTTP/1.1\n")
}

func TestRequestFields(t *testing.T) {
	eachTransport(t, func(t *testing.T, transport http.RoundTripper) {
		origin := mirror(t)
		p := serve(t, &proxy.Handler{Transport: transport, Name: "edge.test"})
		_, head := ask(t, p, "GET "+strings.Replace(origin.String(), "//", "//user:secret@", 1)+"/",
			"Connection: keep-alive, x-hop", "Connection: X-OTHER", "X-Hop: 1", "X-Other: 1", "Keep-Alive: 5", "Proxy-Connection: keep-alive",
			"Proxy-Authorization: Basic YTpi", "TE: gzip, trailers", "Upgrade: not-in-connection",
			"Via: 1.0 first.test", "Forwarded: for=192.0.2.1;proto=https", "X-Forwarded-For: 192.0.2.1", "X-Forwarded-Proto: https",
			"X-Unknown: b", "X-Unknown: a", "Max-Forwards: 0")
		assert.Equal(t, "GET / HTTP/1.1\nHost: "+origin.Host+`
Forwarded: for=192.0.2.1;proto=https, for=127.0.0.1
Max-Forwards: 0
Te: trailers
Via: 1.0 first.test
Via: 1.1 edge.test
X-Forwarded-For: 192.0.2.1, 127.0.0.1
X-Forwarded-Proto: https
X-Unknown: b
X-Unknown: a

`, head)
	})
}

func TestAClientCannotForgeWhatAReverseProxySays(t *testing.T) {
	origin := mirror(t)
	claims := []string{"X-Forwarded-Host: other.test", "X-Forwarded-Proto: https", `Forwarded: for=192.0.2.1;x="\"`}
	p := serve(t, &proxy.Handler{Origin: origin, Name: "edge.test"})
	for _, connection := range []string{"close", "Via, X-Forwarded-For, X-Forwarded-Host, X-Forwarded-Proto"} {
		_, head := ask(t, p, "GET /", append(claims, "Connection: "+connection)...)
		assert.Contains(t, head, "\nForwarded: for=127.0.0.1\nVia: 1.1 edge.test\nX-Forwarded-For: 127.0.0.1\nX-Forwarded-Host: www.test\nX-Forwarded-Proto: http\n")
	}

	h := new(proxy.Handler)
	p = serveFunc(t, func(w http.ResponseWriter, r *http.Request) {
		r = r.WithContext(proxy.WithReverse(r.Context(), r.URL.RawQuery))
		proxy.SetOrigin(r, origin)
		r.Host = "chosen.test"
		h.ServeHTTP(w, r)
	})
	_, head := ask(t, p, "GET /?www.test", claims...)
	assert.Contains(t, head, "\nHost: chosen.test\n")
	assert.Contains(t, head, "\nX-Forwarded-Host: www.test\n")
	_, head = ask(t, p, "GET /", claims...)
	assert.NotContains(t, head, "X-Forwarded-Host")
}

func TestTheProxyIsInViaOnce(t *testing.T) {
	named := func() *nexthop.Transport {
		return &nexthop.Transport{Self: hoststatus.Self{Names: []string{"edge.test"}}}
	}
	for _, h := range []*proxy.Handler{
		{Name: "edge.test"},
		{Transport: named()},
		{Transport: &collapse.Transport{Base: named()}, Name: "edge.test", TransportAddsVia: true},
	} {
		h.Origin = mirror(t)
		resp, head := dial(t, serve(t, h)).send("GET / HTTP/1.0\nExpect: 100-continue\nConnection: Upgrade\nUpgrade: a\n\n").response()
		assert.Equal(t, "GET / HTTP/1.1\nHost: "+h.Origin.Host+"\nVia: 1.0 edge.test\nX-Forwarded-For: 127.0.0.1\nX-Forwarded-Proto: http\n\n", head)
		assert.Equal(t, []string{"1.1 edge.test"}, resp.Header["Via"])
	}
}

func TestMaxForwards(t *testing.T) {
	p := serve(t, &proxy.Handler{Origin: mirror(t)})
	for _, method := range []string{"OPTIONS", "TRACE"} {
		for in, out := range map[string]string{"5": "4", "1": "0", "99999999999999999999": "2147483646", "-1": "-1", "x": "x"} {
			_, head := ask(t, p, method+" /", "Max-Forwards: "+in)
			assert.Contains(t, head, "\nMax-Forwards: "+out+"\n")
		}
	}
	resp, body := ask(t, p, "OPTIONS /", "Max-Forwards: 0")
	assert.Equal(t, 200, resp.StatusCode)
	assert.Contains(t, resp.Header.Get("Allow"), "GET")
	assert.Empty(t, body)

	resp, body = ask(t, p, "TRACE /a?b", "Max-Forwards: 0", "Via: 1.1 first.test", "Cookie: secret", "Authorization: secret", "X-Token: secret")
	assert.Equal(t, "message/http", resp.Header.Get("Content-Type"))
	assert.Equal(t, "TRACE /a?b HTTP/1.1\r\nHost: www.test\r\nMax-Forwards: 0\r\nVia: 1.1 first.test\r\n\r\n", body)
}

func TestRewriteKeepsThePristineURLAndTheInboundRequest(t *testing.T) {
	origin, base := mirror(t), new(nexthop.Transport)
	h := &proxy.Handler{
		Origin:  origin,
		Rewrite: func(r *httputil.ProxyRequest) { r.Out.Host = r.In.Host; r.Out.Header.Add("X-A", "2") },
		Transport: roundTripFunc(func(r *http.Request) (*http.Response, error) {
			facts := nexthop.RequestFrom(r)
			assert.Equal(t, "http://www.test/a", facts.PristineURL.String())
			assert.Equal(t, "video", facts.Strategy)
			return base.RoundTrip(r)
		}),
	}
	_, head := ask(t, serveFunc(t, func(w http.ResponseWriter, r *http.Request) {
		r = r.WithContext(nexthop.WithRequest(r.Context(), nexthop.Request{Strategy: "video"}))
		h.ServeHTTP(w, r)
		assert.Equal(t, "/a", r.URL.String())
		assert.Equal(t, http.Header{"X-A": {"1"}}, r.Header)
	}), "GET /a", "X-A: 1")
	assert.Contains(t, head, "\nHost: www.test\n")
	assert.Contains(t, head, "\nX-A: 1\nX-A: 2\n")
}

// echoUpload answers at once, and then with the body and the trailer.
func echoUpload(w http.ResponseWriter, r *http.Request) {
	_ = http.NewResponseController(w).EnableFullDuplex() // HTTP/2 always is
	w.(http.Flusher).Flush()
	body, _ := io.ReadAll(r.Body)
	fmt.Fprint(w, string(body), r.Trailer)
}

func TestAnUploadAndItsTrailerOutlastTheResponsesStart(t *testing.T) {
	eachTransport(t, func(t *testing.T, transport http.RoundTripper) {
		c := dial(t, serve(t, &proxy.Handler{Transport: transport, Origin: serveFunc(t, echoUpload)}))
		c.send("POST / HTTP/1.1\nHost: a\nTransfer-Encoding: chunked\nConnection: X-Hop\nTrailer: Sum, X-Hop\n\n1\na\n")
		resp, err := http.ReadResponse(c.Reader, nil)
		require.NoError(t, err)
		c.send("1\nb\n0\nSum: 42\nUnannounced: 1\nX-Hop: 1\nContent-Length: 9\nProxy-Authorization: secret\n\n")
		assert.Equal(t, "abmap[Sum:[42] Unannounced:[1]]", bodyOf(t, resp))
	})
}

func TestAnHTTP2UploadKeepsItsTrailer(t *testing.T) {
	p, client := serveH2(t, &proxy.Handler{Origin: serveFunc(t, echoUpload)})
	r, err := http.NewRequest(http.MethodPost, p.String(), strings.NewReader("ab"))
	require.NoError(t, err)
	r.Trailer = http.Header{"Sum": {"42"}}
	resp, err := client.RoundTrip(r)
	require.NoError(t, err)
	assert.Equal(t, "abmap[Sum:[42]]", bodyOf(t, resp))
}

func TestAWholeUploadKeepsTheConnection(t *testing.T) {
	origin := serveFunc(t, func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		fmt.Fprint(w, string(body))
	})
	c := dial(t, serve(t, &proxy.Handler{Origin: origin}))
	for range 20 {
		_, body := c.send("POST / HTTP/1.1\nHost: a\nContent-Length: 2\n\nab").response()
		assert.Equal(t, "ab", body)
	}
}

func TestTheRestOfAnUploadIsNeverARequest(t *testing.T) {
	const smuggled = "GET /smuggled HTTP/1.1\nHost: a\n\n"
	p := serve(t, &proxy.Handler{Origin: canned(t, "HTTP/1.1 403 No\nContent-Length: 0\n\n")})
	c := dial(t, p).send("POST / HTTP/1.1\nHost: a\nTransfer-Encoding: chunked\n\n1\na\n")
	resp, _ := c.response()
	assert.True(t, resp.Close)
	assert.Empty(t, c.send(smuggled).rest())
}

func TestABadUploadIsTheClientsFault(t *testing.T) {
	eachTransport(t, func(t *testing.T, transport http.RoundTripper) {
		t.Parallel() // the server pauses for half a second before it closes such a connection
		h := &proxy.Handler{Transport: transport, Origin: serveTCP(t, func(p *peer) { p.rest() })}
		p := serve(t, http.MaxBytesHandler(h, 4))
		const head = "POST / HTTP/1.1\nHost: a\nTransfer-Encoding: chunked\n\n"
		assert.Equal(t, 400, statusOf(dial(t, p).send(head+"1\na\nzz\n").response()))
		assert.Equal(t, 413, statusOf(dial(t, p).send(head+"5\nabcde\n0\n\n").response()))
	})
}

func TestTheOriginDecidesOnExpect(t *testing.T) {
	origin := serveFunc(t, func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/refuse" {
			w.WriteHeader(http.StatusForbidden)
			return
		}
		w.WriteHeader(http.StatusEarlyHints)
		body, _ := io.ReadAll(r.Body)
		fmt.Fprint(w, string(body))
	})
	const fields = " HTTP/1.1\nHost: a\nContent-Length: 2\nExpect: 100-continue\n\n"
	p := serve(t, &proxy.Handler{Origin: origin, Transport: &http.Transport{ExpectContinueTimeout: patience}})
	assert.Equal(t, 403, statusOf(dial(t, p).send("POST /refuse"+fields).response()))
	c := dial(t, p).send("POST /" + fields)
	assert.Contains(t, c.head(), " 103 ")
	assert.Contains(t, c.head(), " 100 ")
	_, body := c.send("ab").response()
	assert.Equal(t, "ab", body)

	// This transport reads at once, so the server's 100 races with the origin's 103.
	p = serve(t, &proxy.Handler{Origin: origin, Transport: new(http.Transport)})
	for range 20 {
		c := dial(t, p).send("POST /" + fields)
		for hinted := false; !hinted; {
			head := c.head()
			require.Regexp(t, `^HTTP/1.1 (100 Continue|103 Early Hints)\n(Via: .*\n)?\n$`, head)
			hinted = strings.Contains(head, "103 Early")
		}
		resp, body := c.send("ab").response()
		for resp.StatusCode == http.StatusContinue {
			resp, body = c.response()
		}
		assert.Equal(t, "ab", body)
	}
}
