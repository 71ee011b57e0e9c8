package collapse

import (
	"iter"
	"net/http"
	"strconv"
	"strings"
	"time"
)

// canonical returns h with its names in canonical form, so that a field set
// as h["authorization"] is not overlooked. It copies h only if it has to.
func canonical(h http.Header) http.Header {
	for name := range h {
		if name == http.CanonicalHeaderKey(name) {
			continue
		}
		c := make(http.Header, len(h))
		for name, values := range h {
			name = http.CanonicalHeaderKey(name)
			c[name] = append(c[name], values...)
		}
		return c
	}
	return h
}

// elements yields the members of a comma-separated field. A comma inside a
// quoted string does not separate, unless the string is never closed.
func elements(lines []string) iter.Seq[string] {
	return func(yield func(string) bool) {
		for _, line := range lines {
			for line != "" {
				var e string
				e, line = cutElement(line)
				if e = strings.TrimSpace(e); e != "" && !yield(e) {
					return
				}
			}
		}
	}
}

func cutElement(s string) (element, rest string) {
	quoted := false
	for i := 0; i < len(s); i++ {
		switch c := s[i]; {
		case c == '"':
			quoted = !quoted
		case c == '\\' && quoted:
			i++
		case c == ',' && !quoted:
			return s[:i], s[i+1:]
		}
	}
	if quoted {
		element, rest, _ = strings.Cut(s, ",")
		return element, rest
	}
	return s, ""
}

// fieldNames returns the canonical names listed in a field such as Vary.
func fieldNames(lines []string) []string {
	var names []string
	for name := range elements(lines) {
		names = append(names, http.CanonicalHeaderKey(name))
	}
	return names
}

// removeHopByHop deletes the fields that describe the leader's connection
// (RFC 9111, section 3.1).
func removeHopByHop(h http.Header) {
	for _, name := range fieldNames(h["Connection"]) {
		delete(h, name)
	}
	for _, name := range [...]string{
		"Connection", "Keep-Alive", "Proxy-Connection", "Te", "Transfer-Encoding", "Upgrade",
		"Proxy-Authenticate", "Proxy-Authentication-Info", "Proxy-Authorization",
	} {
		delete(h, name)
	}
}

// seconds is the value of a directive such as max-age.
type seconds struct {
	d   time.Duration
	set bool
}

// parse reads a value. One that is malformed counts as zero, and of several
// the least wins, so that doubt makes a response stale.
func (s *seconds) parse(text string) {
	n, _ := strconv.ParseUint(strings.Trim(text, `" `), 10, 31) // the maximum if too large
	if d := time.Duration(n) * time.Second; !s.set || d < s.d {
		*s = seconds{d, true}
	}
}

// directives is the Cache-Control field of a request or a response.
type directives struct {
	noStore, noCache, private, public bool
	mustRevalidate, proxyRevalidate   bool
	onlyIfCached                      bool
	maxAge, sMaxAge, minFresh         seconds
}

// parseDirectives reads h's Cache-Control or, failing that, its Pragma. The
// forms of private and no-cache that list fields count as the bare ones.
func parseDirectives(h http.Header) directives {
	var d directives
	lines := h["Cache-Control"]
	if len(lines) == 0 {
		for e := range elements(h["Pragma"]) {
			d.noCache = d.noCache || strings.EqualFold(e, "no-cache")
		}
	}
	for e := range elements(lines) {
		name, value, _ := strings.Cut(e, "=")
		d.set(strings.ToLower(strings.TrimSpace(name)), value)
	}
	return d
}

func (d *directives) set(name, value string) {
	switch name {
	case "no-store":
		d.noStore = true
	case "no-cache":
		d.noCache = true
	case "private":
		d.private = true
	case "public":
		d.public = true
	case "must-revalidate":
		d.mustRevalidate = true
	case "proxy-revalidate":
		d.proxyRevalidate = true
	case "only-if-cached":
		d.onlyIfCached = true
	case "max-age":
		d.maxAge.parse(value)
	case "s-maxage":
		d.sMaxAge.parse(value)
	case "min-fresh":
		d.minFresh.parse(value)
	}
}

// first returns the first value of the field with the given canonical name.
func first(h http.Header, name string) string {
	if values := h[name]; len(values) > 0 {
		return values[0]
	}
	return ""
}
