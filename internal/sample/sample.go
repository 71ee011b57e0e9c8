// Package sample makes up requests.
package sample

import (
	"math/rand/v2"
	"net/netip"
	"regexp/syntax"
	"strconv"
	"strings"

	"github.com/cachetier/cachetier/nexthop"
)

// Request returns a GET with a random host under example.com, path and client.
// One in four has a query.
func Request(r *rand.Rand) nexthop.Request {
	req := nexthop.Request{
		Method: "GET",
		URL:    nexthop.URL{Scheme: "http", Host: Word(r) + ".example.com", Path: "/" + Word(r) + "/" + Word(r)},
		Client: netip.AddrFrom4([4]byte{10, byte(r.Uint32()), byte(r.Uint32()), byte(r.Uint32())}),
	}
	if r.IntN(4) == 0 {
		req.URL.Query = "v=" + Word(r)
	}
	return req
}

// Word returns a few random letters and digits.
func Word(r *rand.Rand) string { return strconv.FormatUint(r.Uint64N(1<<35), 36) }

// Matching returns a text that the pattern is likely to match, or "" if package
// regexp cannot parse it.
func Matching(r *rand.Rand, pattern string) string {
	re, err := syntax.Parse(pattern, syntax.Perl)
	if err != nil {
		return ""
	}
	var b strings.Builder
	writeMatching(&b, r, re)
	return b.String()
}

func writeMatching(b *strings.Builder, r *rand.Rand, re *syntax.Regexp) {
	if b.Len() > 4096 {
		return
	}
	switch re.Op {
	case syntax.OpLiteral:
		b.WriteString(string(re.Rune))
	case syntax.OpAnyChar, syntax.OpAnyCharNotNL:
		b.WriteByte('.') // in a URL pattern, it is usually an unescaped dot
	case syntax.OpCharClass:
		b.WriteByte(inClass(r, re.Rune))
	case syntax.OpAlternate:
		writeMatching(b, r, re.Sub[r.IntN(len(re.Sub))])
	case syntax.OpConcat, syntax.OpCapture:
		for _, sub := range re.Sub {
			writeMatching(b, r, sub)
		}
	case syntax.OpStar, syntax.OpPlus:
		if op := re.Sub[0].Op; op == syntax.OpAnyChar || op == syntax.OpAnyCharNotNL {
			b.WriteString(Word(r))
			return
		}
		for range 1 + r.IntN(3) {
			writeMatching(b, r, re.Sub[0])
		}
	case syntax.OpRepeat:
		for range re.Min {
			writeMatching(b, r, re.Sub[0])
		}
	}
}

// inClass picks a character that is in the ranges and is plain in a URL.
func inClass(r *rand.Rand, ranges []rune) byte {
	const words = "abcdefghijklmnopqrstuvwxyz0123456789"
	start := r.IntN(len(words))
	for _, c := range words[start:] + words[:start] + "ABCDEFGHIJKLMNOPQRSTUVWXYZ/.-_?&=" {
		for i := 0; i < len(ranges); i += 2 {
			if ranges[i] <= c && c <= ranges[i+1] {
				return byte(c)
			}
		}
	}
	return '-'
}
