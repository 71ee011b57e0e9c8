package collapse

import (
	"cmp"
	"net/http"
	"slices"
	"strconv"
	"strings"

	"github.com/cachetier/cachetier/internal/partition"
)

// keyRoom is enough for most keys to be built on the stack.
const keyRoom = 256

// DefaultKey returns a key made of the request's target and its credentials.
// Text can be appended to it without ambiguity.
//
// The target is the scheme, authority, Host override, path and query. It
// includes the fields in which a reverse proxy passes on what its client asked
// for: every X-Forwarded-* field except X-Forwarded-For, Forwarded apart from its
// "for" and "by", X-Original-*, and a few older ones such as X-Rewrite-URL.
//
// The credentials are Authorization, Proxy-Authorization, Cookie, the URL's user
// info and, on a server, the client's certificate.
//
// The format may change. The key holds the credentials in clear: do not log it.
func DefaultKey(req *http.Request) string {
	return string(appendDefaultKey(make([]byte, 0, keyRoom), req, canonical(req.Header)))
}

func appendDefaultKey(b []byte, req *http.Request, h http.Header) []byte {
	if u := req.URL; u != nil {
		scheme := u.Scheme
		if scheme == "" && req.TLS != nil {
			scheme = "https"
		}
		b = appendText(b, scheme)
		b = appendText(b, strings.ToLower(u.Host))
		b = appendText(b, strings.ToLower(cmp.Or(req.Host, u.Host)))
		b = appendText(b, u.Opaque)
		b = appendText(b, cmp.Or(u.EscapedPath(), "/"))
		if u.ForceQuery || u.RawQuery != "" {
			b = appendText(append(b, '?'), u.RawQuery)
		}
	}
	b = appendText(b, partition.Of(req.Context()))
	b = appendFields(b, h, namesTarget)
	b = appendForwarded(b, h["Forwarded"])
	b = appendIdentity(b, req, h)
	b = appendValues(b, h["Proxy-Authorization"])
	return appendValues(b, h["Cookie"])
}

// namesTarget reports whether proxies use a request field to tell the origin
// which site or path their client asked for.
func namesTarget(name string) bool {
	switch name {
	case "X-Forwarded-For":
		return false
	case "X-Host", "X-Scheme", "X-Url-Scheme", "Front-End-Https", "X-Rewrite-Url", "X-Replaced-Path",
		"X-Script-Name", "X-Envoy-Original-Path", "X-Envoy-Original-Host", "Cloudfront-Forwarded-Proto":
		return true
	}
	return strings.HasPrefix(name, "X-Forwarded-") ||
		strings.HasPrefix(name, "X-Original-") && name != "X-Original-Forwarded-For"
}

// appendForwarded appends the parameters of a Forwarded field (RFC 7239), leaving
// out the addresses, which differ for each client. An origin may trust only the
// first element or the last, so each parameter's position is appended too.
func appendForwarded(b []byte, lines []string) []byte {
	if len(lines) == 0 {
		return append(b, ';')
	}
	elements := strings.Split(strings.Join(lines, ","), ",")
	for i, element := range elements {
		for pair := range strings.SplitSeq(element, ";") {
			if pair = strings.TrimSpace(pair); pair != "" && !isForwardedAddress(pair) {
				b = appendText(b, strconv.Itoa(i)+"/"+strconv.Itoa(len(elements))+" "+pair)
			}
		}
	}
	return append(b, ';')
}

// isForwardedAddress reports whether pair is a whole "for" or "by" parameter. One
// with an open quote could change how the origin reads what follows it.
func isForwardedAddress(pair string) bool {
	name, value, _ := strings.Cut(pair, "=")
	return (strings.EqualFold(name, "for") || strings.EqualFold(name, "by")) &&
		strings.Count(value, `"`)%2 == 0 && !strings.Contains(value, `\`)
}

// appendIdentity appends the credentials that authenticate req to the origin.
func appendIdentity(b []byte, req *http.Request, h http.Header) []byte {
	var user, cert string
	if req.URL != nil {
		user = req.URL.User.String()
	}
	if req.TLS != nil && len(req.TLS.PeerCertificates) > 0 {
		cert = string(req.TLS.PeerCertificates[0].Raw)
	}
	return appendValues(appendText(appendText(b, user), cert), h["Authorization"])
}

// authenticated reports whether req has any of what appendIdentity appends.
func authenticated(req *http.Request, h http.Header) bool {
	return len(h["Authorization"]) > 0 || req.URL.User != nil ||
		req.TLS != nil && len(req.TLS.PeerCertificates) > 0
}

// appendText prefixes s with its length, so that no text can pass for a boundary.
func appendText(b []byte, s string) []byte {
	b = strconv.AppendInt(b, int64(len(s)), 10)
	return append(append(b, ':'), s...)
}

func appendValues(b []byte, values []string) []byte {
	for _, v := range values {
		b = appendText(b, v)
	}
	return append(b, ';')
}

// appendFields appends the fields of h that keep accepts, in order of name.
func appendFields(b []byte, h http.Header, keep func(name string) bool) []byte {
	names := make([]string, 0, 16)
	for name := range h {
		if keep(name) {
			names = append(names, name)
		}
	}
	slices.Sort(names)
	for _, name := range names {
		b = appendValues(appendText(b, name), h[name])
	}
	return append(b, '.')
}

// selectsBytes reports whether a request field changes which bytes come back,
// Vary or no Vary. Accept-Encoding does, because http.Transport decompresses
// only for a request that lacks it.
func selectsBytes(name string) bool {
	return name == "Range" || name == "Accept-Encoding" || isConditional(name)
}

// shapesResponse reports whether a response field, when set by middleware outside
// a Handler, may change what Next writes or who may share it. Requests must agree
// on such fields. In the rest, such as a request ID, each keeps its own values.
func shapesResponse(name string) bool {
	switch name {
	case "Cache-Control", "Pragma", "Expires", "Age", "Vary", "Etag", "Last-Modified", "Location", "Trailer", "Transfer-Encoding":
		return true
	}
	return strings.HasPrefix(name, "Content-") || isTargeted(name)
}

func isConditional(name string) bool { return strings.HasPrefix(name, "If-") }

// A key lists a flight. A GET never finds a HEAD's flight.
type key struct {
	name string
	head bool
}

// keyFor returns req's key, or false if the caller's function gives it none. The
// fields h are req's, and outer is what middleware has set of its response.
func (o *Options) keyFor(req *http.Request, h, outer http.Header) (key, bool) {
	b := make([]byte, 0, keyRoom)
	if o.Key == nil {
		b = appendDefaultKey(b, req, h)
	} else if name := o.Key(req); name != "" {
		b = appendText(b, name)
	} else {
		return key{}, false
	}
	b = appendFields(b, h, selectsBytes)
	b = appendFields(b, outer, shapesResponse)
	b = strconv.AppendBool(b, len(outer["Set-Cookie"]) > 0)
	return key{string(b), req.Method == http.MethodHead}, true
}

// A variance says in what respects a follower must match the leader. It is the
// response's Vary field, widened by this package's own rules.
type variance struct {
	fields    []string // these fields
	identity  bool     // the credentials for the origin
	allFields bool     // the credentials, and every field that is not harmless
}

func (v variance) none() bool { return len(v.fields) == 0 && !v.identity && !v.allFields }

// variant returns text that is equal for requests that v does not tell apart.
func (v variance) variant(req *http.Request, h http.Header, harmless fieldSet) string {
	b := make([]byte, 0, keyRoom)
	if v.identity || v.allFields {
		b = appendIdentity(b, req, h)
	}
	if v.allFields {
		b = appendForwarded(b, h["Forwarded"])
	}
	return string(appendFields(b, h, func(name string) bool {
		return v.allFields && !harmless[name] || slices.Contains(v.fields, name)
	}))
}

// A fieldSet holds canonical field names.
type fieldSet map[string]bool

// harmless returns the request fields presumed not to affect a response.
func (o *Options) harmless() fieldSet {
	names := []string{
		"User-Agent", "Connection", "Keep-Alive", "Proxy-Connection", "Te", "Priority",
		"Forwarded", "Via", "X-Forwarded-For", "X-Real-Ip",
		"Traceparent", "Tracestate", "B3", "X-B3-Traceid", "X-B3-Spanid", "X-B3-Parentspanid",
		"X-B3-Sampled", "X-B3-Flags", "Uber-Trace-Id", "X-Amzn-Trace-Id", "X-Cloud-Trace-Context",
		"Request-Id", "X-Request-Id", "X-Correlation-Id",
	}
	if o.IgnoreNoCache {
		names = append(names, "Cache-Control", "Pragma")
	}
	set := fieldSet{}
	for _, name := range append(names, o.HarmlessHeaders...) {
		set[http.CanonicalHeaderKey(name)] = true
	}
	return set
}
