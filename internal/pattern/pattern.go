// Package pattern runs the PCRE patterns of Traffic Server's config files.
package pattern

import (
	"errors"
	"fmt"
	"regexp"
	"regexp/syntax"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/dlclark/regexp2/v2"

	"github.com/cachetier/cachetier/diag"
	"github.com/cachetier/cachetier/internal/conftext"
)

const (
	maxPatternSize = 64 << 10
	// maxPatternCost bounds the compiled size of all of a load's patterns, since
	// counted repeats let a short one take megabytes.
	maxPatternCost = 20_000_000
	backtrackLimit = 100 * time.Millisecond
)

// A Pattern is a compiled regular expression. It is safe for concurrent use.
type Pattern struct {
	linear       *regexp.Regexp // for the text before tail
	tail         string
	backtracking *regexp2.Regexp // only if linear is nil
	lacks        string          // see Unsupported
}

// A Compiler compiles the patterns of one load, each of them once.
type Compiler struct {
	Report *conftext.Report

	known    map[string]*Pattern
	programs map[string]*regexp.Regexp
	cost     int
}

// Compile compiles the pattern found at pos. It warns of one that needs the
// backtracking matcher or is unsupported, and stops the load if all together are
// too large.
func (c *Compiler) Compile(pos diag.Position, expr string) (*Pattern, error) {
	if len(expr) > maxPatternSize {
		return nil, fmt.Errorf("the pattern is longer than the limit of %d KiB", maxPatternSize>>10)
	}
	if c.known == nil {
		c.known, c.programs = map[string]*Pattern{}, map[string]*regexp.Regexp{}
	}
	pat := c.known[expr]
	if pat == nil {
		var err error
		if pat, err = c.compile(pos, widen(expr)); err != nil {
			return nil, err
		}
		c.known[expr] = pat
	}
	if pat.Unsupported() {
		c.Report.Warnf(pos, diag.Approximate, "requests may route differently in ATS: %s is not supported in this pattern, so it matches nothing here",
			pat.lacks)
	}
	if pat.backtracking != nil {
		c.Report.Warnf(pos, diag.Caution, "the pattern %s needs a backtracking matcher; a match that takes over %v counts as none",
			conftext.Quote(expr), backtrackLimit)
	}
	return pat, nil
}

func (c *Compiler) compile(pos diag.Position, expr string) (*Pattern, error) {
	pat := new(Pattern)
	tree, err := syntax.Parse(expr, syntax.Perl)
	c.cost += len(expr)
	if err == nil {
		c.cost += cost(tree)
	}
	if c.cost > maxPatternCost {
		c.Report.Fatalf(pos, "the patterns compile to more than the limit of %d steps", maxPatternCost)
		return nil, errors.New("too large")
	}
	if err == nil {
		return c.compileLinear(expr, tree)
	}
	switch escape := unknownEscape(expr); escape {
	case "":
	case `\l`, `\L`, `\u`, `\U`:
		return nil, fmt.Errorf("bad pattern: there is no escape %s", escape)
	default:
		return unsupported(escape), nil
	}
	var err2 error
	if pat.backtracking, err2 = regexp2.Compile(expr, regexp2.RE2); err2 == nil {
		pat.backtracking.MatchTimeout = backtrackLimit
		return pat, nil
	}
	if construct := regexp.MustCompile(pcreOnly).FindString(expr); construct != "" {
		return unsupported(conftext.Quote(construct)), nil
	}
	if bad := (*syntax.Error)(nil); errors.As(err, &bad) {
		return nil, fmt.Errorf("bad pattern: %s: %s", bad.Code, conftext.Quote(bad.Expr))
	}
	return nil, errors.New("bad pattern")
}

func (c *Compiler) compileLinear(expr string, tree *syntax.Regexp) (*Pattern, error) {
	head, tail := cutTail(tree)
	if tail == "" {
		head = expr
	}
	if c.programs[head] == nil {
		program, err := regexp.Compile(head)
		if err != nil {
			return nil, err
		}
		c.programs[head] = program
	}
	return &Pattern{linear: c.programs[head], tail: tail}, nil
}

// pcreOnly finds what PCRE has and neither engine does: recursion, a branch reset,
// a callout, some flags and group names, a verb, or a possessive repeat.
const pcreOnly = `\(\?([RC&|JUX]|[+-]?[0-9]|P[>=])|\(\*[A-Z]|[^(|][*+?}]\+`

func unsupported(construct string) *Pattern {
	return &Pattern{linear: regexp.MustCompile(`[^\s\S]`), lacks: construct}
}

// Unsupported reports whether the pattern needs something of PCRE that neither
// engine has. It then matches nothing, and its groups are unknown.
func (p *Pattern) Unsupported() bool { return p.lacks != "" }

// unknownEscape returns the first escape that regexp2 would take for a plain
// letter, or for something other than PCRE does.
func unknownEscape(expr string) string {
	for i := 0; i+1 < len(expr); i++ {
		if expr[i] == '\\' {
			if i++; (expr[i]|0x20)-'a' < 26 && !strings.Contains("AbBdDsSwWzZGkpPxcaefnrt", expr[i:i+1]) {
				return expr[i-1 : i+1]
			}
		}
	}
	return ""
}

// cost estimates how many instructions a pattern compiles to.
func cost(re *syntax.Regexp) int {
	n := 1 + len(re.Rune)
	for _, sub := range re.Sub {
		n += cost(sub)
	}
	if re.Op == syntax.OpRepeat {
		return min(n, maxPatternCost/100) * max(re.Min, re.Max, 1)
	}
	return min(n, maxPatternCost+1)
}

// Groups returns the number of capturing groups.
func (p *Pattern) Groups() int {
	if p.linear != nil {
		return p.linear.NumSubexp()
	}
	return len(p.backtracking.GetGroupNumbers()) - 1
}

// MatchWide reports whether the pattern is found in text, which has been
// through [AppendWide].
func (p *Pattern) MatchWide(text []byte) bool {
	if p.linear != nil {
		n := len(text) - len(p.tail)
		return n >= 0 && string(text[n:]) == p.tail && p.linear.Match(text[:n])
	}
	found, err := p.backtracking.MatchString(string(text))
	return found && err == nil
}

// Find returns the first match followed by its groups, or nil. As in PCRE, the
// result ends with the last group that took part.
func (p *Pattern) Find(text string) []string { return p.find(text, 0) }

// FindNonEmpty is like Find, but passes over matches of no length.
func (p *Pattern) FindNonEmpty(text string) []string { return p.find(text, 1) }

func (p *Pattern) find(text string, minLen int) []string {
	wide := widen(text)
	var groups []string
	if p.linear != nil {
		groups = p.findLinear(wide, minLen)
	} else {
		groups = p.findBacktracking(wide, minLen)
	}
	if len(wide) != len(text) {
		for i, g := range groups {
			groups[i] = narrow(g)
		}
	}
	return groups
}

func (p *Pattern) findLinear(text string, minLen int) []string {
	head, ok := strings.CutSuffix(text, p.tail)
	if !ok {
		return nil
	}
	at := p.linear.FindStringSubmatchIndex(head)
	if at != nil {
		at[1] += len(p.tail)
	}
	if at != nil && at[1]-at[0] < minLen {
		for _, at = range p.linear.FindAllStringSubmatchIndex(text, -1) {
			if at[1]-at[0] >= minLen {
				break
			}
		}
	}
	if at == nil || at[1]-at[0] < minLen {
		return nil
	}
	groups, last := make([]string, len(at)/2), 0
	for i := range groups {
		if at[2*i] >= 0 {
			groups[i], last = text[at[2*i]:at[2*i+1]], i
		}
	}
	return groups[:last+1]
}

func (p *Pattern) findBacktracking(text string, minLen int) []string {
	deadline := time.Now().Add(backtrackLimit) // each search has a limit, but there may be many
	m, err := p.backtracking.FindStringMatch(text)
	for err == nil && m != nil && len(m.String()) < minLen && time.Now().Before(deadline) {
		m, err = p.backtracking.FindNextMatch(m)
	}
	if err != nil || m == nil || len(m.String()) < minLen {
		return nil
	}
	groups, last := make([]string, m.GroupCount()), 0
	for i, g := range m.Groups() {
		if len(g.Captures) > 0 {
			groups[i], last = g.String(), i
		}
	}
	return groups[:last+1]
}

// Backtracks reports whether a search may take up to the time limit.
func (p *Pattern) Backtracks() bool { return p.linear == nil }

// Literals returns some texts that every match contains.
func (p *Pattern) Literals() []string {
	if p.linear == nil {
		return nil
	}
	tree, _ := syntax.Parse(p.linear.String(), syntax.Perl) // it has compiled
	if p.tail != "" {
		return appendLiterals([]string{p.tail}, tree)
	}
	return appendLiterals(nil, tree)
}

func appendLiterals(list []string, re *syntax.Regexp) []string {
	switch re.Op {
	case syntax.OpLiteral:
		if re.Flags&syntax.FoldCase == 0 {
			list = append(list, narrow(string(re.Rune)))
		}
	case syntax.OpConcat, syntax.OpCapture, syntax.OpPlus:
		for _, sub := range re.Sub {
			list = appendLiterals(list, sub)
		}
	}
	return list
}

// AppendWide appends each byte of text as a character of its own.
//
// ATS oddity: its patterns match bytes, so "é" is two characters.
func AppendWide(b, text []byte) []byte {
	for _, c := range text {
		b = utf8.AppendRune(b, rune(c))
	}
	return b
}

func widen(s string) string {
	for i := range len(s) {
		if s[i] >= utf8.RuneSelf {
			return string(AppendWide(nil, []byte(s)))
		}
	}
	return s
}

func narrow(s string) string {
	b := make([]byte, 0, len(s))
	for _, r := range s {
		b = append(b, byte(r))
	}
	return string(b)
}
