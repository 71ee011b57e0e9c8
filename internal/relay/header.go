package relay

import (
	"iter"
	"net/http"
	"net/netip"
	"net/textproto"
	"slices"
	"strings"
)

// members yields the items of a field whose value is a list of tokens.
func members(lines []string) iter.Seq[string] {
	return func(yield func(string) bool) {
		for _, line := range lines {
			for item := range strings.SplitSeq(line, ",") {
				if item = textproto.TrimString(item); item != "" && !yield(item) {
					return
				}
			}
		}
	}
}

// HasMember reports whether a list of tokens holds want, in any case.
func HasMember(lines []string, want string) bool {
	for item := range members(lines) {
		if strings.EqualFold(item, want) {
			return true
		}
	}
	return false
}

// removeHopByHop deletes the header or trailer fields that are meant for one
// connection alone, given the message's Connection field (RFC 9110, sections
// 7.6.1 and 11.7). Trailer goes too, because net/http writes it anew.
func removeHopByHop(h http.Header, connection []string) {
	for name := range members(connection) {
		if name != "keep-alive" { // usual, removed below, and Del would allocate for it
			h.Del(name)
		}
	}
	for name := range h {
		switch name {
		case "Connection", "Keep-Alive", "Proxy-Connection", "Te", "Trailer", "Transfer-Encoding", "Upgrade",
			"Proxy-Authenticate", "Proxy-Authentication-Info", "Proxy-Authorization":
			delete(h, name)
		}
	}
}

// trimFieldNames removes blanks before a colon (RFC 9112, section 5.1). net/http
// reads such a field but would not write it, and it may be the one that says
// "private". A Content-Length stays lost, since the body was not framed by it.
func trimFieldNames(h http.Header) {
	for name, values := range h {
		if !strings.HasSuffix(name, " ") {
			continue
		}
		delete(h, name)
		if name = http.CanonicalHeaderKey(textproto.TrimString(name)); name != "Content-Length" {
			h[name] = append(h[name], values...)
		}
	}
}

// addFields appends the fields of from to those of to. They share their values.
func addFields(to, from http.Header) {
	for name, values := range from {
		if have := to[name]; len(have) > 0 {
			values = slices.Concat(have, values)
		}
		to[name] = slices.Clip(values)
	}
}

// appendMember adds an item to a list, on one line, since many recipients read
// only one.
func appendMember(h http.Header, name, item string) {
	if prior := h[name]; len(prior) > 0 {
		item = strings.Join(prior, ", ") + ", " + item
	}
	h[name] = []string{item}
}

// addClient adds the client to X-Forwarded-For, and to Forwarded if there is
// one. So the last item of each is never the client's own claim.
func addClient(h http.Header, client netip.Addr) {
	node := "unknown" // RFC 7239, section 6.2
	if client.IsValid() {
		node = client.String()
	}
	if client.IsValid() || h["X-Forwarded-For"] != nil {
		appendMember(h, "X-Forwarded-For", node)
	}
	if h["Forwarded"] == nil {
		return
	}
	if client.Is6() {
		node = `"[` + node + `]"`
	}
	if slices.ContainsFunc(h["Forwarded"], hasOpenQuote) {
		delete(h, "Forwarded") // it would swallow what follows
	}
	appendMember(h, "Forwarded", "for="+node)
}

func hasOpenQuote(s string) bool {
	open := false
	for i := 0; i < len(s); i++ {
		switch {
		case s[i] == '"':
			open = !open
		case s[i] == '\\' && open:
			i++
		}
	}
	return open
}
