package pattern

import (
	"regexp/syntax"
	"slices"
)

// cutTail splits a pattern that ends in plain text and "$" into that text, and a
// pattern for what comes before it. The rules of a large config often differ
// only in that text, and can then share one program, which stays in the
// processor's cache. The tail is empty if there is no such split.
func cutTail(re *syntax.Regexp) (head, tail string) {
	n := len(re.Sub)
	if re.Op != syntax.OpConcat || n < 2 || re.Sub[n-1].Op != syntax.OpEndText {
		return "", ""
	}
	before, last := re.Sub[:n-2], re.Sub[n-2]
	if last.Op != syntax.OpLiteral || last.Flags&syntax.FoldCase != 0 || slices.Max(last.Rune) > 0x7f || slices.ContainsFunc(before, looksAhead) {
		return "", ""
	}
	rest := syntax.Regexp{Op: syntax.OpConcat, Sub: slices.Concat(before, re.Sub[n-1:])}
	return rest.String(), string(last.Rune)
}

// looksAhead reports whether a match can depend on the text that follows it.
func looksAhead(re *syntax.Regexp) bool {
	switch re.Op {
	case syntax.OpEndLine, syntax.OpEndText, syntax.OpWordBoundary, syntax.OpNoWordBoundary:
		return true
	default:
		return slices.ContainsFunc(re.Sub, looksAhead)
	}
}

// Tail returns a text that ends whatever the pattern is found in. It may be empty.
func (p *Pattern) Tail() string { return p.tail }
