package atsconfig

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/cachetier/cachetier/diag"
	"github.com/cachetier/cachetier/internal/conftext"
	"github.com/cachetier/cachetier/internal/hostname"
	"github.com/cachetier/cachetier/internal/pattern"
)

// A keyRecipe is one use of the cachekey plugin: how to make a key from a URL.
type keyRecipe struct {
	pos       diag.Position
	separator string
	pristine  bool // start from the client's URL

	forCache, forSelection bool

	removePrefix, canonical bool
	staticPrefix            string
	prefix, prefixURI       *capture

	removePath    bool
	path, pathURI *capture

	removeQuery, sortQuery bool
	include, exclude       nameSet

	fieldOption string // one that puts a header in the key, which is not done here
}

// A nameSet selects parameters of a query.
type nameSet struct {
	names    []string
	patterns []*capture
}

// A capture picks parts out of a text.
type capture struct {
	pattern  *pattern.Pattern
	template string
	replaces bool // the result is the template, not the groups
	needs    int  // the highest group that the template names
}

// addKeys records the keys of plugins that run after those so far.
//
// ATS oddity: the first cache key wins, but the last selection URL.
func (c *chain) addKeys(cache *keyRecipe, selection ...*keyRecipe) {
	if !c.settled {
		c.cacheKey, c.selectionKeys = cmp.Or(c.cacheKey, cache), append(c.selectionKeys, selection...)
	}
}

func (c *chain) lastSelectionKey() *keyRecipe {
	if len(c.selectionKeys) == 0 {
		return nil
	}
	return c.selectionKeys[len(c.selectionKeys)-1]
}

func (b *builder) addKey(c *chain, p plugin) {
	k, faults := &keyRecipe{pos: p.pos, separator: "/"}, b.report.Faults()
	for _, arg := range p.args {
		written, value, hasValue := strings.Cut(arg, "=")
		name, ok := keyOption(written)
		if !ok {
			b.report.Warnf(p.pos, diag.NoEffect, "cachekey: %s is not one of its options, and is ignored, as in ATS", conftext.Quote(written))
		} else if err := b.setKeyOption(k, name, value, hasValue); err != nil {
			b.report.Errorf(p.pos, "cachekey: --%s: %v", name, err)
		}
	}
	if b.report.Faults() > faults {
		return // a lenient load goes on without this line of plugin.config
	}
	if k.forSelection {
		c.addKeys(nil, k)
	}
	if k.forCache || !k.forSelection {
		c.addKeys(k)
	}
}

// keyOption returns the option that is meant. Like any user of getopt_long, the
// plugin takes the start of a name if only one starts so.
func keyOption(written string) (name string, ok bool) {
	start, ok := strings.CutPrefix(written, "--")
	if !ok {
		return "", false
	}
	matches := 0
	for _, option := range [...]string{
		"key-type", "uri-type", "separator", "remove-prefix", "canonical-prefix", "static-prefix", "capture-prefix", "capture-prefix-uri",
		"remove-path", "capture-path", "capture-path-uri", "remove-all-params", "sort-params",
		"include-params", "exclude-params", "include-match-params", "exclude-match-params",
		"include-headers", "capture-header", "include-cookies", "ua-capture", "ua-allowlist", "ua-denylist", "ua-blocklist", "ua-whitelist", "ua-blacklist",
	} {
		if option == start {
			return option, true
		}
		if strings.HasPrefix(option, start) {
			name, matches = option, matches+1
		}
	}
	return name, matches == 1
}

func (b *builder) setKeyOption(k *keyRecipe, name, value string, hasValue bool) (err error) {
	word := hostname.Lower(value)
	on := !hasValue || strings.HasPrefix(word, "true") || strings.HasPrefix(word, "yes") || strings.HasPrefix(word, "1")
	switch name {
	case "remove-prefix":
		k.removePrefix = on
	case "canonical-prefix":
		k.canonical = on
	case "remove-path":
		k.removePath = on
	case "remove-all-params":
		k.removeQuery = on
	case "sort-params":
		k.sortQuery = on
	case "separator":
		if hasValue {
			k.separator = value
		}
	case "static-prefix":
		k.staticPrefix = value
	case "capture-prefix":
		k.prefix, err = b.parseCapture(k.pos, value)
	case "capture-prefix-uri":
		k.prefixURI, err = b.parseCapture(k.pos, value)
	case "capture-path":
		k.path, err = b.parseCapture(k.pos, value)
	case "capture-path-uri":
		k.pathURI, err = b.parseCapture(k.pos, value)
	case "include-params":
		k.include.names = append(k.include.names, splitList(value, ",")...)
	case "exclude-params":
		k.exclude.names = append(k.exclude.names, splitList(value, ",")...)
	case "include-match-params":
		b.addNamePattern(k.pos, &k.include, value)
	case "exclude-match-params":
		b.addNamePattern(k.pos, &k.exclude, value)
	case "uri-type", "key-type":
		b.setKeyKind(k, name, word)
	default:
		k.fieldOption = name
	}
	return err
}

func (b *builder) setKeyKind(k *keyRecipe, option, words string) {
	for word := range strings.SplitSeq(words, ",") {
		switch option + "=" + word {
		case "key-type=cache_key":
			k.forCache = true
		case "key-type=parent_selection_url":
			k.forSelection = true
		case "uri-type=remap", "uri-type=pristine":
			k.pristine = word == "pristine"
		default:
			b.report.Warnf(k.pos, diag.NoEffect, "cachekey: --%s: the unknown word %s is ignored, as in ATS", option, conftext.Quote(word))
		}
	}
}

// splitList splits s, leaving out one empty piece at its end.
func splitList(s, separator string) []string {
	if s == "" {
		return nil
	}
	return strings.Split(strings.TrimSuffix(s, separator), separator)
}

func (b *builder) addNamePattern(pos diag.Position, set *nameSet, expr string) {
	if c, err := b.parseCapture(pos, expr); err != nil {
		b.report.Warnf(pos, diag.NoEffect, "cachekey: a pattern for parameters is ignored, as in ATS: %v", err)
	} else if c != nil {
		set.patterns = append(set.patterns, c)
	}
}

// parseCapture reads "regex" or "/regex/template/". An empty one is nil.
func (b *builder) parseCapture(pos diag.Position, text string) (c *capture, err error) {
	if text == "" {
		return nil, nil
	}
	c = new(capture)
	expr := text
	if c.replaces = text[0] == '/'; c.replaces {
		var closed bool
		expr, text, _ = cutAtSlash(text[1:])
		if c.template, _, closed = cutAtSlash(text); !closed || expr == "" {
			return nil, errors.New(`one that starts with "/" must be /pattern/template/`)
		}
	}
	for _, after := range strings.Split(c.template, "$")[1:] {
		if after == "" || after[0]-'0' > 9 {
			return nil, fmt.Errorf(`a "$" in the template %s is not one of $0 to $9`, conftext.Quote(c.template))
		}
		c.needs = max(c.needs, int(after[0]-'0'))
	}
	if strings.Count(c.template, "$") > 10 {
		return nil, errors.New("the template names groups more than 10 times")
	}
	c.pattern, err = b.patterns.Compile(pos, expr)
	return c, err
}

// cutAtSlash cuts at the first slash that has no backslash before it, and
// unescapes the others.
func cutAtSlash(s string) (before, after string, found bool) {
	for i := range len(s) {
		if s[i] == '/' && (i == 0 || s[i-1] != '\\') {
			return strings.ReplaceAll(s[:i], `\/`, "/"), s[i+1:], true
		}
	}
	return "", "", false
}

// warnOfKey warns of what cannot be matched in a key that the rule hashes.
func (b *builder) warnOfKey(r *rule, k *keyRecipe) {
	if k == nil {
		return
	}
	p := plugin{pos: k.pos, name: "cachekey"}
	if k.fieldOption != "" {
		b.approximate(&r.chain, p, "has --"+k.fieldOption+", and headers and cookies are not hashed here")
	}
	if !k.startsLikeURL() {
		b.approximate(&r.chain, p, `may make a key that starts with neither "/" nor a scheme, which ATS can mangle`)
	}
}

// startsLikeURL reports whether the keys start with "/" or "scheme://", as far
// as the options tell.
func (k *keyRecipe) startsLikeURL() bool {
	slash := strings.HasPrefix(k.separator, "/")
	bare := k.canonical || k.separator == "" // nothing comes before a prefix
	like := func(s string) bool { return strings.HasPrefix(s, "/") || strings.Contains(s, "://") }
	whole := func(c *capture) bool { // it probably keeps the start of a URL
		return !c.replaces || like(c.template) || slices.Contains([]string{"$0", "$1"}, c.template[:min(2, len(c.template))])
	}
	switch {
	case k.removePrefix:
		return slash && (!k.removePath || k.removeQuery)
	case k.staticPrefix == "" && k.prefix == nil && k.prefixURI == nil:
		return true
	case !bare:
		return slash
	case k.staticPrefix != "":
		return like(k.staticPrefix)
	case k.prefix != nil:
		return like(k.prefix.template) || k.canonical && whole(k.prefix)
	}
	return whole(k.prefixURI)
}
