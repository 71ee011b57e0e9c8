// Package cachecontrol parses the Cache-Control header field (RFC 9111, section
// 5.2) and the fields that borrow its syntax, such as Pragma, CDN-Cache-Control
// and Surrogate-Control.
package cachecontrol

import (
	"strconv"
	"strings"
	"time"
)

// Directives holds the directives of a request or a response.
type Directives struct {
	NoStore, NoCache, Private, Public bool
	MustRevalidate, ProxyRevalidate   bool
	OnlyIfCached                      bool
	MaxAge, SMaxAge, MinFresh         Seconds
}

// Seconds is the argument of a directive such as max-age.
type Seconds struct {
	Duration time.Duration
	Set      bool // the directive is present
}

// Min returns the lesser of s and t, ignoring one that is not set.
func (s Seconds) Min(t Seconds) Seconds {
	if !s.Set || t.Set && t.Duration < s.Duration {
		return t
	}
	return s
}

// ParseSeconds reads a number of seconds. Malformed text counts as zero, which
// makes a response stale, and a number that is too large counts as 2^31-1.
func ParseSeconds(text string) Seconds {
	text, _, _ = strings.Cut(text, "+") // Surrogate-Control adds a grace period, as in "30+600"
	n, _ := strconv.ParseUint(strings.Trim(text, "\" \t"), 10, 31)
	return Seconds{Duration: time.Duration(n) * time.Second, Set: true}
}

// Parse reads the lines of one field, and ignores directives that it does not
// know. Where the text leaves doubt, it takes the reading that allows less
// reuse: private and no-cache with a list of fields count as the bare
// directives, the least of several ages wins, and a directive that forbids reuse
// counts even if a comma is missing or quotes surround it.
func Parse(lines []string) Directives {
	var d Directives
	for _, line := range lines {
		for line != "" {
			var directive string
			directive, line = cutDirective(line)
			name, argument, _ := strings.Cut(directive, "=")
			d.set(strings.ToLower(strings.TrimSpace(name)), argument)
			d.salvage(name)
			if argument = strings.TrimSpace(argument); !strings.HasPrefix(argument, `"`) {
				d.salvage(strings.TrimLeftFunc(argument, inWord))
			}
		}
	}
	return d
}

// Reload reports whether a request asks for a response made just for it, as a
// browser's reload does.
func (d *Directives) Reload() bool { return d.NoCache || d.MaxAge.Set && d.MaxAge.Duration == 0 }

// cutDirective splits s at the first comma or semicolon outside a quoted string.
// A semicolon starts a parameter in the borrowed syntaxes, and is a common typo
// for a comma in Cache-Control. A quote that is never closed hides nothing.
func cutDirective(s string) (directive, rest string) {
	for i := 0; i < len(s); i++ {
		switch {
		case s[i] == ',' || s[i] == ';':
			return s[:i], s[i+1:]
		case strings.HasPrefix(s[i:], `="`):
			i += 1 + quotedLen(s[i+2:])
		}
	}
	return s, ""
}

// quotedLen returns the length of s up to and including its first unescaped
// quote, or 0 if it has none.
func quotedLen(s string) int {
	for i := 0; i < len(s); i++ {
		switch s[i] {
		case '"':
			return i + 1
		case '\\':
			i++
		}
	}
	return 0
}

// salvage finds the directives that forbid reuse among the words of malformed
// text, such as "no-cache no-store".
func (d *Directives) salvage(text string) {
	for word := range strings.FieldsFuncSeq(text, func(r rune) bool { return !inWord(r) }) {
		switch word = strings.ToLower(word); word {
		case "no-store", "no-cache", "private":
			d.set(word, "")
		}
	}
}

// inWord reports whether r can be part of a directive's name. Edge-Control negates
// a directive with "!".
func inWord(r rune) bool {
	return 'a' <= r && r <= 'z' || 'A' <= r && r <= 'Z' || '0' <= r && r <= '9' || r == '-' || r == '_' || r == '!'
}

func (d *Directives) set(name, argument string) {
	switch name {
	case "no-store":
		d.NoStore = true
	case "no-cache":
		d.NoCache = true
	case "private":
		d.Private = true
	case "public":
		d.Public = true
	case "must-revalidate":
		d.MustRevalidate = true
	case "proxy-revalidate":
		d.ProxyRevalidate = true
	case "only-if-cached":
		d.OnlyIfCached = true
	case "max-age":
		d.MaxAge = d.MaxAge.Min(ParseSeconds(argument))
	case "s-maxage":
		d.SMaxAge = d.SMaxAge.Min(ParseSeconds(argument))
	case "min-fresh":
		d.MinFresh = d.MinFresh.Min(ParseSeconds(argument))
	}
}
