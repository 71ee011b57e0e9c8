package parentconfig

import (
	"errors"
	"fmt"
	"regexp"
	"regexp/syntax"
	"strings"
	"sync"
	"time"
	"unicode/utf8"

	"github.com/dlclark/regexp2/v2"

	"github.com/cachetier/cachetier/diag"
	"github.com/cachetier/cachetier/internal/conftext"
)

const (
	maxPatternSize = 64 << 10
	// maxPatternCost bounds the compiled size of all of a file's patterns, since
	// counted repeats let a short one take megabytes.
	maxPatternCost = 20_000_000
	backtrackLimit = 100 * time.Millisecond
)

// A pattern is a compiled regular expression.
type pattern struct {
	linear       *regexp.Regexp
	backtracking *regexp2.Regexp // only if linear is nil
	buffers      *sync.Pool      // of *[]byte, shared by a file's patterns
}

func (p *parser) pattern(expr string) (*pattern, error) {
	if len(expr) > maxPatternSize {
		return nil, fmt.Errorf("the pattern is longer than the limit of %d KiB", maxPatternSize>>10)
	}
	pat := p.patterns[expr]
	if pat == nil {
		var err error
		if pat, err = p.compile(string(widen(nil, []byte(expr)))); err != nil {
			return nil, err
		}
		p.patterns[expr] = pat
	}
	if pat.backtracking != nil {
		p.warnf(diag.Caution, "the pattern %s needs a backtracking matcher; a match that takes over %v counts as none",
			conftext.Quote(expr), backtrackLimit)
	}
	return pat, nil
}

func (p *parser) compile(expr string) (*pattern, error) {
	pat := &pattern{buffers: p.buffers}
	tree, err := syntax.Parse(expr, syntax.Perl)
	p.patternCost += len(expr)
	if err == nil {
		p.patternCost += cost(tree)
	}
	if p.patternCost > maxPatternCost {
		p.report.Fatalf(p.pos, "the patterns compile to more than the limit of %d steps", maxPatternCost)
		return nil, errors.New("too large")
	}
	if err == nil {
		pat.linear, err = regexp.Compile(expr)
		return pat, err
	}
	if escape := unknownEscape(expr); escape != "" {
		return nil, fmt.Errorf("the escape %s is not supported in this pattern", escape)
	}
	var err2 error
	if pat.backtracking, err2 = regexp2.Compile(expr, regexp2.RE2); err2 == nil {
		pat.backtracking.MatchTimeout = backtrackLimit
		return pat, nil
	}
	if bad := (*syntax.Error)(nil); errors.As(err, &bad) {
		return nil, fmt.Errorf("bad pattern: %s: %s", bad.Code, conftext.Quote(bad.Expr))
	}
	return nil, errors.New("bad pattern")
}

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

// search looks for the pattern in the URL, or in its host alone.
func (pat *pattern) search(q *query, kind destKind, foldHost bool) bool {
	buf := pat.buffers.Get().(*[]byte)
	defer pat.buffers.Put(buf)
	if kind == destHostRegex {
		*buf = appendHost((*buf)[:0], q.req.URL.Host, foldHost)
	} else {
		*buf = q.appendURL((*buf)[:0], foldHost)
	}
	n := len(*buf)
	*buf = widen(*buf, *buf)
	text := (*buf)[n:]
	if pat.linear != nil {
		return pat.linear.Match(text)
	}
	found, err := pat.backtracking.MatchString(string(text))
	return found && err == nil
}

// widen appends each byte of text as a character of its own.
//
// ATS oddity: its patterns match bytes, so "é" is two characters.
func widen(b, text []byte) []byte {
	for _, c := range text {
		b = utf8.AppendRune(b, rune(c))
	}
	return b
}
