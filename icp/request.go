package icp

import (
	"net/http"
	"net/netip"
	"strings"

	"github.com/cachetier/cachetier/internal/cachecontrol"
	"github.com/cachetier/cachetier/internal/hostname"
)

// shareable reports whether a peer's copy could serve r, and r may be shown to it.
func shareable(r *http.Request) bool {
	switch {
	case r.Method != "" && r.Method != http.MethodGet && r.Method != http.MethodHead:
		return false
	case r.Body != nil && r.Body != http.NoBody:
		return false
	case r.URL == nil || r.URL.User != nil:
		return false
	case r.URL.Scheme != "http": // both the query and the fetch are in clear text
		return false
	case r.Host != "" && plainHost(r.Host) != plainHost(r.URL.Host): // a peer goes by the URL alone
		return false
	}
	for key := range r.Header {
		switch http.CanonicalHeaderKey(key) {
		case "Authorization", "Proxy-Authorization", "Cookie", "Upgrade":
			return false
		}
	}
	return !wantsOrigin(r.Header)
}

func plainHost(authority string) string { return hostname.Lower(strings.TrimSuffix(authority, ":80")) }

// wantsOrigin reports whether the client rules out a stored response.
func wantsOrigin(h http.Header) bool {
	d := directives(h, "Cache-Control")
	return d.NoStore || d.Reload() || directives(h, "Pragma").NoCache
}

// directives parses a field of h, whose key may be in any case.
func directives(h http.Header, field string) cachecontrol.Directives {
	var lines []string
	for key, values := range h {
		if strings.EqualFold(key, field) {
			lines = append(lines, values...)
		}
	}
	return cachecontrol.Parse(lines)
}

// forSibling returns a copy of h that forbids the sibling to fetch. The directive
// goes first, where a stray quote of the client's cannot swallow it.
func forSibling(h http.Header) http.Header {
	out, control := make(http.Header, len(h)+1), []string{"only-if-cached"}
	for key, lines := range h {
		if strings.EqualFold(key, "Cache-Control") {
			control = append(control, lines...)
		} else {
			out[key] = lines
		}
	}
	out.Set("Cache-Control", strings.Join(control, ", "))
	return out
}

// isLoopback reports whether host means a different machine to each who reads it.
func isLoopback(host string) bool {
	if ip, err := netip.ParseAddr(host); err == nil {
		return ip.IsLoopback()
	}
	host = hostname.Canonical(host)
	return host == "localhost" || strings.HasSuffix(host, ".localhost")
}
