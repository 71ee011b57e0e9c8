package collapse_test

import (
	"crypto/tls"
	"crypto/x509"
	"io"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/cachetier/cachetier/collapse"
)

func TestHerdCostsOneFetch(t *testing.T) {
	withRig(t, collapse.Options{}, func(r *rig) {
		early := r.crowd(50)
		assert.EqualValues(r, 50, r.Stats().Waiting)
		f := r.fetch(0).respond(200, fresh).send("one ")
		for _, c := range early {
			assert.Equal(r, "one ", c.read(4))
		}
		late := r.crowd(50)
		f.finish("two")
		wantBody("two", early...)
		wantBody("one two", late...)

		r.wantFetches(1)
		assert.Equal(r, collapse.Stats{Requests: 100, Flights: 1, Shared: 99}, r.Stats())
		assert.False(r, collapse.Shared(early[0].resp))
		assert.True(r, collapse.Shared(early[1].resp))
		assert.True(r, collapse.Shared(late[0].resp))

		r.get()
		r.wantFetches(2) // nothing was kept
	})
}

func TestLoneReaderCanBeJoinedMidBody(t *testing.T) {
	withRig(t, collapse.Options{}, func(r *rig) {
		body := pattern(600 << 10)
		leader := r.get()
		f := r.fetch(0).respond(200, fresh).send(body)
		leader.read(len(body))
		late := r.get()
		f.finish("")
		wantBody(body, late)
		r.wantFetches(1)
	})
}

func TestWhoMayJoin(t *testing.T) {
	with := func(req *http.Request, change func(*http.Request)) *http.Request {
		change(req)
		return req
	}
	at := func(url string) *http.Request { return request(http.MethodGet, url) }
	method := func(m string) *http.Request { return request(m, objectURL) }
	cert := func(raw string) *http.Request {
		return with(get(), func(r *http.Request) {
			r.TLS = &tls.ConnectionState{PeerCertificates: []*x509.Certificate{{Raw: []byte(raw)}}}
		})
	}
	byPath := collapse.Options{Key: func(r *http.Request) string { return r.URL.Path }}
	named := collapse.Options{Self: "cache1"}
	lax := collapse.Options{IgnoreNoCache: true}

	for name, tc := range map[string]struct {
		opt              collapse.Options
		leader, follower *http.Request // nil is a plain GET
		joins            bool
	}{
		"identical":          {joins: true},
		"empty method":       {follower: with(get(), func(r *http.Request) { r.Method = "" }), joins: true},
		"nil header":         {leader: with(get(), func(r *http.Request) { r.Header = nil }), joins: true},
		"HEAD on GET":        {follower: method("HEAD"), joins: true},
		"HEAD on HEAD":       {leader: method("HEAD"), follower: method("HEAD"), joins: true},
		"GET on HEAD":        {leader: method("HEAD")},
		"POST":               {leader: method("POST"), follower: method("POST")},
		"OPTIONS":            {leader: method("OPTIONS"), follower: method("OPTIONS")},
		"GET with a body":    {follower: with(get(), func(r *http.Request) { r.Body = io.NopCloser(strings.NewReader("x")) })},
		"no URL":             {follower: with(get(), func(r *http.Request) { r.URL = nil })},
		"scheme":             {follower: at("https://origin.test/object")},
		"port":               {follower: at("http://origin.test:81/object")},
		"case of host":       {follower: at("http://ORIGIN.test/object"), joins: true},
		"Host override":      {follower: with(get(), func(r *http.Request) { r.Host = "other.test" })},
		"same Host":          {follower: with(at("http://other.test/object"), func(r *http.Request) { r.Host = "origin.test" })},
		"path":               {follower: at(objectURL + "2")},
		"escaped path":       {leader: at(objectURL + "/a"), follower: at(objectURL + "%2Fa")},
		"query":              {follower: at(objectURL + "?a")},
		"empty query":        {follower: at(objectURL + "?")},
		"fragment":           {follower: at(objectURL + "#a"), joins: true},
		"Range and none":     {leader: get("Range: bytes=0-9")},
		"other Range":        {leader: get("Range: bytes=0-9"), follower: get("Range: bytes=0-8")},
		"same Range":         {leader: get("Range: bytes=0-9"), follower: get("Range: bytes=0-9"), joins: true},
		"conditional":        {leader: get(`If-None-Match: "a"`)},
		"same conditional":   {leader: get(`If-None-Match: "a"`), follower: get(`If-None-Match: "a"`), joins: true},
		"other conditional":  {leader: get(`If-None-Match: "a"`), follower: get(`If-Match: "a"`)},
		"no-store":           {follower: get("Cache-Control: no-store")},
		"no-cache":           {follower: get("Cache-Control: No-Cache")},
		"max-age=0":          {follower: get("Cache-Control: max-age=0")},
		"Pragma":             {follower: get("Pragma: no-cache")},
		"only-if-cached":     {leader: get("Cache-Control: only-if-cached")},
		"ignored no-cache":   {opt: lax, follower: get("Cache-Control: no-cache, max-age=0"), joins: true},
		"unignored no-store": {opt: lax, follower: get("Cache-Control: no-store")},
		"Authorization":      {leader: get("Authorization: a"), follower: get("Authorization: b")},
		"same Authorization": {leader: get("Authorization: a"), follower: get("Authorization: a"), joins: true},
		"odd spelling":       {leader: get("authorization: a")},
		"proxy credentials":  {leader: get("Proxy-Authorization: a")},
		"Cookie":             {leader: get("Cookie: a")},
		"moved credential":   {leader: get("Cookie: a"), follower: get("Authorization: a")},
		"user info":          {leader: at("http://u:a@origin.test/object"), follower: at("http://u:b@origin.test/object")},
		"certificate":        {leader: cert("a"), follower: cert("b")},
		"request ID":         {leader: get("X-Request-Id: 1"), follower: get("X-Request-Id: 2"), joins: true},
		"forwarded host":     {leader: get("X-Forwarded-Host: a"), follower: get("X-Forwarded-Host: b")},
		"forwarded proto":    {leader: get("x-forwarded-proto: https")},
		"forwarded port":     {leader: get("X-Forwarded-Port: 81")},
		"forwarded prefix":   {leader: get("X-Forwarded-Prefix: /a")},
		"original URL":       {leader: get("X-Original-URL: /a")},
		"forwarded client":   {leader: get("X-Forwarded-For: 192.0.2.1", "Forwarded: for=_a;by=_b"), joins: true},
		"Forwarded host":     {leader: get("Forwarded: for=_a;Host=a"), follower: get("Forwarded: for=_a;Host=b")},
		"Forwarded proto":    {leader: get("Forwarded: for=_a", "Forwarded: proto=https")},
		"Forwarded alike":    {leader: get(`Forwarded: for="[::1]";host=a`), follower: get("Forwarded: For=_b; host=a"), joins: true},
		"Forwarded order":    {leader: get("Forwarded: host=a, for=_a"), follower: get("Forwarded: for=_a, host=a")},
		"Forwarded quote":    {leader: get(`Forwarded: for="_a;host=a;by=_b"`), follower: get("Forwarded: host=a")},
		"looped back":        {opt: named, follower: get("Via: 1.1 Cache1, 1.1 parent")},
		"from a namesake":    {opt: named, follower: get("Via: 1.1 cache10 (behind, 1.1 cache1 )"), joins: true},
		"own key":            {opt: byPath, leader: get("Cookie: a"), follower: at(objectURL + "?a"), joins: true},
		"own key and Range":  {opt: byPath, leader: get("Range: bytes=0-9")},
		"empty key":          {opt: collapse.Options{Key: func(*http.Request) string { return "" }}},
	} {
		t.Run(name, func(t *testing.T) {
			withRig(t, tc.opt, func(r *rig) {
				for _, req := range []*http.Request{tc.leader, tc.follower} {
					if req == nil {
						req = get()
					}
					r.start(req)
				}
				assert.Equal(r, tc.joins, len(r.fetched()) == 1)
			})
		})
	}
}

func TestHeadRidesWithoutHoldingTheBody(t *testing.T) {
	withRig(t, collapse.Options{}, func(r *rig) {
		leader, head := r.get(), r.start(request(http.MethodHead, objectURL))
		f := r.fetch(0).respond(200, fresh, "Etag: x")
		assert.Equal(r, "x", head.response().Header.Get("Etag"))
		assert.Equal(r, http.NoBody, head.resp.Body)
		leader.response().Body.Close()
		assert.True(r, f.canceled())
	})
}

func TestHeadDoesNotFollowADecompressedGet(t *testing.T) {
	withRig(t, collapse.Options{}, func(r *rig) {
		head := func() *call { return r.start(request(http.MethodHead, objectURL)) }
		r.get()
		early := head()
		body, unblock := io.Pipe()
		defer unblock.Close()
		r.fetch(0).run(func() (*http.Response, error) {
			return &http.Response{StatusCode: http.StatusOK, Header: header(fresh, "Etag: gzip"), Body: body, Uncompressed: true}, nil
		})
		late := head()
		r.fetch(1).respond(200, fresh, "Etag: plain")
		assert.Equal(r, "plain", early.response().Header.Get("Etag"))
		assert.Equal(r, "plain", late.response().Header.Get("Etag"))
		assert.Equal(r, "gzip", r.get().response().Header.Get("Etag"))
	})
}

func TestWriteClosesFlights(t *testing.T) {
	byPath := collapse.Options{Key: func(r *http.Request) string { return r.URL.Path }}
	for name, tc := range map[string]struct {
		opt          collapse.Options
		method, path string
		status       int // 0 is an error
		field        string
		then         string // the query of the next GET
		closes       bool
	}{
		"PUT":            {method: "PUT", status: 204, closes: true},
		"unknown method": {method: "PURGE", status: 200, closes: true},
		"no answer":      {method: "POST", closes: true},
		"refused":        {method: "DELETE", status: 403},
		"safe method":    {method: "OPTIONS", status: 200},
		"other URL":      {method: "PUT", path: "2", status: 204},
		"Location":       {method: "POST", path: "2", status: 303, field: "Location: /object", closes: true},
		"other host":     {method: "POST", path: "2", status: 303, field: "Location: //other.test/object"},
		"follower's URL": {opt: byPath, method: "PUT", path: "?a", status: 204, then: "?a", closes: true},
		"leader's URL":   {opt: byPath, method: "PUT", status: 204, then: "?a", closes: true},
	} {
		t.Run(name, func(t *testing.T) {
			withRig(t, tc.opt, func(r *rig) {
				r.get()
				r.start(request(tc.method, objectURL+tc.path, "Cookie: writer"))
				if tc.status == 0 {
					r.fetch(1).fail(io.EOF)
				} else {
					r.fetch(1).respond(tc.status, tc.field)
				}
				r.start(request(http.MethodGet, objectURL+tc.then))
				assert.Equal(r, tc.closes, len(r.fetched()) == 3)
				r.get()
				assert.LessOrEqual(r, len(r.fetched()), 3, "a flight begun after the write is open")
			})
		})
	}
}

func TestLatecomers(t *testing.T) {
	for name, tc := range map[string]struct {
		status   int
		response []string
		request  []string
		joins    bool
	}{
		"fresh":             {200, []string{fresh}, nil, true},
		"silent":            {200, nil, nil, true},
		"gone stale":        {200, []string{"Cache-Control: max-age=5"}, nil, false},
		"aged upstream":     {200, []string{fresh, "Age: 55"}, nil, false},
		"s-maxage wins":     {200, []string{"Cache-Control: max-age=60, s-maxage=5"}, nil, false},
		"never fresh":       {200, []string{"Cache-Control: max-age=0"}, nil, false},
		"bare 503":          {503, nil, nil, false},
		"cacheable 503":     {503, []string{fresh}, nil, true},
		"too old for it":    {200, []string{fresh}, []string{"Cache-Control: max-age=5"}, false},
		"young enough":      {200, []string{fresh}, []string{"Cache-Control: max-age=20"}, true},
		"short of minimum":  {200, []string{fresh}, []string{"Cache-Control: min-fresh=55"}, false},
		"Expires, far":      {200, []string{"Date: Mon, 01 Jan 1990 00:00:00 GMT", "Expires: Mon, 01 Jan 1990 00:01:00 GMT"}, nil, true},
		"Expires, near":     {200, []string{"Date: Mon, 01 Jan 1990 00:00:00 GMT", "Expires: Mon, 01 Jan 1990 00:00:05 GMT"}, nil, false},
		"Expires, dateless": {200, []string{"Expires: Mon, 01 Jan 1990 00:01:00 GMT"}, nil, false},
	} {
		t.Run(name, func(t *testing.T) {
			withRig(t, collapse.Options{Delay: time.Minute}, func(r *rig) {
				r.crowd(2)
				r.fetch(0).respond(tc.status, tc.response...)
				time.Sleep(10 * time.Second)
				assert.Equal(r, tc.joins, r.get(tc.request...).returned())
			})
		})
	}
}
