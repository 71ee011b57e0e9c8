package collapse

import (
	"errors"
	"io"
	"net"
	"net/http"
	"slices"
	"strings"
	"time"
)

// Section numbers in this file are those of RFC 9111.

// DefaultShareable reports whether resp may go to requests other than its own.
//
// It must not say no-store, private or no-cache, set a cookie, or be an event
// stream. Its status must be cacheable by default or a server error, or come
// with public, max-age, s-maxage or Expires. A 206 must answer a Range request
// and a 304 a conditional one, as told by resp.Request.
func DefaultShareable(resp *http.Response) bool {
	h := canonical(resp.Header)
	d := parseDirectives(h)
	if d.noStore || d.private || d.noCache || len(h["Set-Cookie"]) > 0 || isEventStream(h) {
		return false
	}
	switch resp.StatusCode {
	case http.StatusPartialContent:
		return requested(resp, func(name string) bool { return name == "Range" })
	case http.StatusNotModified:
		return requested(resp, isConditional)
	case http.StatusOK, http.StatusNonAuthoritativeInfo, http.StatusNoContent,
		http.StatusMultipleChoices, http.StatusMovedPermanently, http.StatusPermanentRedirect,
		http.StatusNotFound, http.StatusMethodNotAllowed, http.StatusGone, http.StatusRequestURITooLong:
		return true
	}
	// Sharing server errors is looser than §3, but spares an origin that is failing.
	return resp.StatusCode >= 500 || resp.StatusCode >= 200 && (d.public || hasLifetime(h, &d))
}

func isEventStream(h http.Header) bool {
	mediaType, _, _ := strings.Cut(first(h, "Content-Type"), ";")
	return strings.EqualFold(strings.TrimSpace(mediaType), "text/event-stream")
}

// requested reports whether resp's request has a field that match accepts.
func requested(resp *http.Response, match func(name string) bool) bool {
	if resp.Request == nil {
		return false
	}
	for name := range resp.Request.Header {
		if match(http.CanonicalHeaderKey(name)) {
			return true
		}
	}
	return false
}

// collapsible reports whether a request, with fields h and directives d, may
// lead or follow.
func (o *Options) collapsible(req *http.Request, h http.Header, d *directives) bool {
	switch {
	case req.Method != http.MethodGet && req.Method != http.MethodHead && req.Method != "":
		return false
	case req.URL == nil, req.Body != nil && req.Body != http.NoBody:
		return false
	case len(h["Upgrade"]) > 0, d.noStore, d.onlyIfCached:
		return false
	}
	return o.IgnoreNoCache || !d.reload()
}

// reload reports whether a request asks for a response made just for it.
func (d *directives) reload() bool { return d.noCache || d.maxAge.set && d.maxAge.d == 0 }

// terms says who, besides the leader, may have the outcome of a fetch.
// The zero value says nobody.
type terms struct {
	shareable bool
	late      bool // it may go to those who come after the headers
	split     split
	age       time.Duration // the response's own Age
	lifetime  seconds
}

// responseTerms judges a response that has passed Options.Shareable.
func responseTerms(resp *http.Response, authenticated bool) terms {
	h := canonical(resp.Header)
	d := parseDirectives(h)
	t := terms{age: ageOf(h), lifetime: lifetimeOf(h, &d)}
	t.split.vary = fieldNames(h["Vary"])
	if resp.StatusCode == http.StatusLoopDetected {
		t.split.vary = append(t.split.vary, "Via")
	}
	stale := t.lifetime.set && t.age >= t.lifetime.d
	if slices.Contains(t.split.vary, "*") || stale && (d.mustRevalidate || d.proxyRevalidate) {
		return terms{}
	}
	silent := !d.public && !t.lifetime.set
	t.shareable = true
	t.late = !stale && (!silent || resp.StatusCode < 500)
	t.split.identity = authenticated && !d.public && !d.sMaxAge.set && !d.mustRevalidate // §3.5
	// An origin that has not offered a response for reuse may well have left
	// out Vary, so any field could be the secret that selected it.
	t.split.all = silent || stale
	return t
}

// errorTerms judges a fetch that failed. A network failure would have met
// everyone. Any other may be the fault of one of the leader's fields.
func errorTerms(err error, authenticated bool) terms {
	var netErr net.Error
	network := errors.As(err, &netErr) || errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF)
	t := terms{shareable: true, split: split{identity: authenticated, all: !network}}
	if !network {
		t.split.vary = []string{"Via"} // otherwise harmless, but a loop is the leader's own
	}
	return t
}

// fresh reports whether the response can be reused when the fetch is so old.
// Counting from the request follows §4.2.3, and needs no agreement of clocks.
func (t *terms) fresh(elapsed time.Duration) bool {
	return !t.lifetime.set || t.age+elapsed < t.lifetime.d
}

// satisfies reports whether the response meets a request's own limits (§5.2.1).
func (t *terms) satisfies(d *directives, elapsed time.Duration) bool {
	if d.maxAge.d > 0 && t.age+elapsed > d.maxAge.d {
		return false
	}
	return !d.minFresh.set || t.fresh(elapsed+d.minFresh.d)
}

func hasLifetime(h http.Header, d *directives) bool {
	return d.sMaxAge.set || d.maxAge.set || len(h["Expires"]) > 0
}

// lifetimeOf returns a response's explicit freshness lifetime (§4.2.1).
func lifetimeOf(h http.Header, d *directives) seconds {
	switch {
	case !hasLifetime(h, d):
		return seconds{}
	case d.sMaxAge.set:
		return d.sMaxAge
	case d.maxAge.set:
		return d.maxAge
	}
	expires, err := http.ParseTime(first(h, "Expires"))
	if err != nil {
		return seconds{set: true} // already expired (§5.3)
	}
	date, err := http.ParseTime(first(h, "Date"))
	if err != nil {
		date = time.Now()
	}
	return seconds{expires.Sub(date), true}
}

func ageOf(h http.Header) time.Duration {
	var age seconds
	if text, _, _ := strings.Cut(first(h, "Age"), ","); text != "" {
		age.parse(text)
	}
	return age.d
}
