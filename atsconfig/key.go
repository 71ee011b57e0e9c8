package atsconfig

import (
	"slices"
	"strconv"
	"strings"

	"github.com/cachetier/cachetier/internal/hostname"
	"github.com/cachetier/cachetier/internal/urltext"
	"github.com/cachetier/cachetier/nexthop"
)

// A keyText is the cachekey plugin's text as it is being built.
type keyText struct {
	strings.Builder
	separator string
}

// add appends each text, escaped and after the separator.
func (k *keyText) add(texts ...string) {
	const hex = "0123456789ABCDEF"
	for _, text := range texts {
		k.WriteString(k.separator)
		for i := range len(text) {
			// ATS oddity: "%" is escaped too, so %20 becomes %2520.
			if c := text[i]; c <= ' ' || c == 0x7f || strings.IndexByte("\"#%,<>[\\]^`{|}~", c) >= 0 {
				k.Write([]byte{'%', hex[c>>4], hex[c&15]})
			} else {
				k.WriteByte(c)
			}
		}
	}
}

// key returns the key as ATS holds it, in full and in parts. If ATS would ignore
// it, the parts are nil.
func (r *keyRecipe) key(client, rewritten *nexthop.URL, version Version) (text string, parts *nexthop.URL) {
	return reparse(r.build(client, rewritten, version), version)
}

// build returns the key for the client's URL or the rewritten one, as the plugin
// hands it to ATS.
func (r *keyRecipe) build(client, rewritten *nexthop.URL, version Version) string {
	u := rewritten
	if r.pristine {
		u = client
	}
	path, params := strings.TrimPrefix(u.Path, "/"), ""
	if version == ATS9 {
		path, params, _ = strings.Cut(path, ";")
	}
	k := &keyText{separator: r.separator}
	if !r.removePrefix {
		r.addPrefix(k, u)
	}
	switch {
	case r.removePath:
	case r.pathURI != nil || r.path != nil:
		k.add(r.pathURI.apply(u.String())...)
		k.add(r.path.apply(path)...)
	case path != "":
		k.add(path)
	}
	if params != "" {
		k.WriteString(";" + params)
	}
	if pieces := r.queryPieces(u.Query); len(pieces) > 0 {
		k.WriteString("?" + strings.Join(pieces, "&"))
	}
	return k.String()
}

func (r *keyRecipe) addPrefix(k *keyText, u *nexthop.URL) {
	host, port := hostname.Authority(u.Host, 0), strconv.Itoa(int(portOf(u.Scheme, u.Port)))
	site := host + ":" + port
	if r.canonical {
		site = u.Scheme + "://" + site
	}
	if r.staticPrefix == "" && r.prefix == nil && r.prefixURI == nil {
		if !r.canonical {
			site = "/" + host + "/" + port
		}
		k.WriteString(site)
		return
	}
	var parts []string
	if r.staticPrefix != "" {
		parts = append(parts, r.staticPrefix)
	}
	parts = slices.Concat(parts, r.prefix.apply(site), r.prefixURI.apply(u.String()))
	if r.canonical {
		k.WriteString(strings.Join(parts, ""))
	} else {
		k.add(parts...)
	}
}

func (r *keyRecipe) queryPieces(query string) []string {
	switch {
	case r.removeQuery || query == "":
		return nil
	case !r.sortQuery && r.include.isEmpty() && r.exclude.isEmpty():
		return []string{query}
	}
	pieces := slices.DeleteFunc(splitList(query, "&"), func(piece string) bool {
		name, _, _ := strings.Cut(piece, "=")
		return !r.include.isEmpty() && !r.include.has(name) || r.exclude.has(name)
	})
	if r.sortQuery {
		slices.Sort(pieces)
		pieces = slices.Compact(pieces)
	}
	return pieces
}

func (s *nameSet) isEmpty() bool { return s.names == nil && s.patterns == nil }

func (s *nameSet) has(name string) bool {
	return slices.Contains(s.names, name) || slices.ContainsFunc(s.patterns, func(c *capture) bool { return c.pattern.FindNonEmpty(name) != nil })
}

// apply returns what the capture, which may be nil, takes from the text.
func (c *capture) apply(text string) []string {
	if c == nil {
		return nil
	}
	switch groups := c.pattern.FindNonEmpty(text); {
	case len(groups) <= c.needs:
		return nil
	case c.replaces:
		return []string{expand(c.template, groups)}
	case len(groups) > 1:
		return groups[1:]
	default:
		return groups
	}
}

// reparse returns what is left of a key once ATS has read it as a URL.
//
// ATS oddity: whatever comes before the first slash is taken for a host.
func reparse(key string, version Version) (text string, u *nexthop.URL) {
	u = new(nexthop.URL)
	rest, fragment, _ := strings.Cut(key, "#")
	rest, u.Query, _ = strings.Cut(rest, "?")
	if scheme, after, ok := strings.Cut(rest, "://"); ok && !strings.Contains(scheme, "/") {
		u.Scheme, rest, text = scheme, after, scheme+"://"
	}
	authority, path, hasPath := strings.Cut(rest, "/")
	if version == ATS9 {
		path = urltext.ATS9Path(path, true)
	}
	const hostBytes = "abcdefghijklmnopqrstuvwxyz0123456789-._~%[]"
	if host, _, _ := strings.Cut(hostname.Lower(authority), ":"); key == "" || strings.Trim(host, hostBytes) != "" {
		return "", nil
	}
	if u.Host, u.Port, _ = hostname.Split(authority); u.Host == "" {
		u.Host = authority
	}
	text += authority
	if u.Path = "/" + strings.TrimLeft(path, "/"); hasPath || u.Query == "" {
		text += u.Path
	}
	if u.Query != "" {
		text += "?" + u.Query
	}
	if u.Fragment = fragment; fragment != "" {
		text += "#" + fragment
	}
	return text, u
}
