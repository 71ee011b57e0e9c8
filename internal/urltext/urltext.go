// Package urltext handles the parts of a URL as the bytes that were sent.
package urltext

import (
	"net/url"
	"strings"
)

// RawPath returns u's path as its sender wrote it. Unlike
// [url.URL.EscapedPath] it does not escape bytes such as "|" or UTF-8 anew,
// which would change the hash. The result is safe in a request line.
func RawPath(u *url.URL) string {
	if u.Opaque != "" {
		return Safe(opaquePath(u.Opaque))
	}
	if u.RawPath != "" && !strings.ContainsAny(u.RawPath, "?#") && Decode(u.RawPath) == u.Path {
		return Safe(u.RawPath)
	}
	return u.EscapedPath()
}

func opaquePath(opaque string) string {
	rest, ok := strings.CutPrefix(opaque, "//")
	if !ok {
		return opaque
	}
	if i := strings.IndexByte(rest, '/'); i >= 0 {
		return rest[i:]
	}
	return ""
}

// Safe escapes the bytes that would break a request line: blanks and controls.
func Safe(s string) string {
	if !strings.ContainsFunc(s, func(r rune) bool { return r <= ' ' || r == 0x7f }) {
		return s
	}
	const hex = "0123456789ABCDEF"
	var b []byte
	for i := range len(s) {
		if c := s[i]; c <= ' ' || c == 0x7f {
			b = append(b, '%', hex[c>>4], hex[c&15])
		} else {
			b = append(b, c)
		}
	}
	return string(b)
}

// RoutedPath returns the path that ATS matches and hashes.
//
// ATS oddity: its URL parser keeps only one leading slash, but the path that a
// remap rule makes is not parsed again.
func RoutedPath(path string, remapped bool) string {
	if len(path) > 1 && path[0] == '/' && (path[1] != '/' || remapped) {
		return path
	}
	return withOneSlash(path)
}

// ATS9Path returns what ATS 9 takes for a URL's path, which ends at the first
// ";". In a whole URL it prints the rest too, unless that is the ";" alone.
func ATS9Path(path string, inWholeURL bool) string {
	if before, params, _ := strings.Cut(path, ";"); !inWholeURL || params == "" {
		return before
	}
	return path
}

func withOneSlash(path string) string {
	rest := strings.TrimLeft(path, "/")
	switch {
	case rest == "":
		return "/"
	case len(rest) == len(path):
		return "/" + path
	}
	return path[len(path)-len(rest)-1:]
}

// Decode undoes percent-encoding, leaving a malformed escape as it is.
func Decode(s string) string {
	if !strings.Contains(s, "%") {
		return s
	}
	return string(appendDecoded(nil, s, '+'))
}

// AppendUnescaped appends s as ATS decodes it for matching.
//
// ATS oddity: "+" becomes a blank, even in a path.
func AppendUnescaped(b []byte, s string) []byte { return appendDecoded(b, s, ' ') }

func appendDecoded(b []byte, s string, plus byte) []byte {
	for i := 0; i < len(s); i++ {
		c := s[i]
		if c == '+' {
			c = plus
		} else if c == '%' && i+2 < len(s) {
			if high, low := unhex(s[i+1]), unhex(s[i+2]); high|low < 16 {
				c = high<<4 | low
				i += 2
			}
		}
		b = append(b, c)
	}
	return b
}

func unhex(c byte) byte {
	switch {
	case c-'0' < 10:
		return c - '0'
	case (c|0x20)-'a' < 6:
		return (c | 0x20) - 'a' + 10
	}
	return 0xff
}
