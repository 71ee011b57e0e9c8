package sample

import (
	"math/rand/v2"
	"regexp/syntax"
	"strings"
)

// Matching returns a text that the pattern may well match. It overlooks
// look-arounds, and returns "" if package regexp cannot parse the rest.
func Matching(r *rand.Rand, pattern string) string {
	re, err := syntax.Parse(withoutLookArounds(pattern), syntax.Perl)
	if err != nil {
		return ""
	}
	w := writer{r: r, steps: 4096}
	w.write(re)
	return w.String()
}

func withoutLookArounds(pattern string) string {
	var b strings.Builder
	depth := 0 // of parentheses, inside a look-around
	for rest := pattern; rest != ""; {
		token := rest[:1]
		if token == `\` {
			token = rest[:min(2, len(rest))]
		}
		starts := func(s string) bool { return strings.HasPrefix(rest, s) }
		switch {
		case token == "(" && (depth > 0 || starts("(?=") || starts("(?!") || starts("(?<=") || starts("(?<!")):
			depth++
		case token == ")" && depth > 0:
			depth--
		case depth == 0:
			b.WriteString(token)
		}
		rest = rest[len(token):]
	}
	return b.String()
}

type writer struct {
	strings.Builder
	r     *rand.Rand
	steps int // left; nested repeats multiply
}

func (w *writer) write(re *syntax.Regexp) {
	if w.steps--; w.steps < 0 || w.Len() > 4096 {
		return
	}
	switch re.Op {
	case syntax.OpLiteral:
		w.WriteString(string(re.Rune))
	case syntax.OpAnyChar, syntax.OpAnyCharNotNL:
		w.WriteByte('.') // in a URL pattern, it is usually an unescaped dot
	case syntax.OpCharClass:
		w.WriteByte(inClass(w.r, re.Rune))
	case syntax.OpAlternate:
		w.write(re.Sub[w.r.IntN(len(re.Sub))])
	case syntax.OpConcat, syntax.OpCapture:
		for _, sub := range re.Sub {
			w.write(sub)
		}
	case syntax.OpStar, syntax.OpPlus:
		if op := re.Sub[0].Op; op == syntax.OpAnyChar || op == syntax.OpAnyCharNotNL {
			w.WriteString(Word(w.r))
			return
		}
		for range 1 + w.r.IntN(3) {
			w.write(re.Sub[0])
		}
	case syntax.OpRepeat:
		for range re.Min {
			w.write(re.Sub[0])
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
