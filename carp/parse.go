package carp

import (
	"errors"
	"fmt"
	"strconv"
	"strings"

	"github.com/cachetier/cachetier/diag"
	"github.com/cachetier/cachetier/internal/conftext"
)

// A parser reads a carp.config into a draft.
type parser struct {
	draft
	pos     diag.Position
	section section
	dropped []string // why the plugin would lose or misread the current line
}

type section uint8

const (
	noSection section = iota
	servers
	values
	unknownSection
)

func (l Loader) parse(text conftext.Text) (*Array, error) {
	p := &parser{draft: draft{
		report: &conftext.Report{Lenient: l.Lenient}, cfg: Config{Hash: l.Hash}, opts: l.Options,
		file: diag.Position{File: text.Name}, keyAt: map[string]diag.Position{},
	}}
	if text.Encoding != "" {
		p.unportable(diag.Position{File: text.Name, Line: 1}, "ATS cannot read a file saved with %s", text.Encoding)
	}
	p.pos = p.file
	for raw := range strings.Lines(text.Body) {
		if p.report.Stopped() {
			break
		}
		p.pos.Line++
		p.line(raw)
	}
	return p.build()
}

// line takes a line with its blanks and line end, because the plugin minds them.
func (p *parser) line(raw string) {
	line := strings.TrimSpace(raw)
	if line == "" || line[0] == '#' {
		return
	}
	p.dropped = p.dropped[:0]
	p.differs(!strings.HasPrefix(raw, line), "ignores an indented line")
	p.differs(!strings.HasSuffix(raw, "\n"), "ignores a last line that has no line end")
	p.differs(len(raw) > 1020, "ignores a line of more than 1,020 bytes")
	if err := p.item(line); err != nil {
		if lookalike := conftext.Lookalike(line); lookalike != nil {
			err = lookalike
		}
		p.report.Errorf(p.pos, "%v", err)
		return
	}
	for _, what := range p.dropped {
		p.unportable(p.pos, "ATS %s", what)
	}
}

// differs notes what the plugin does with the line, if cond holds.
func (p *parser) differs(cond bool, what string) {
	if cond && (len(p.dropped) == 0 || p.dropped[len(p.dropped)-1] != what) {
		p.dropped = append(p.dropped, what)
	}
}

func (p *parser) item(line string) error {
	line, commented := conftext.CutComment(line)
	switch {
	case line[0] == '[' && !strings.Contains(line, ":"):
		return p.heading(line)
	case p.section == servers:
		p.differs(commented, "drops a member that has a comment after it")
		return p.server(line)
	case p.section == values:
		return p.value(line)
	case p.section == noSection:
		return errors.New("this line is in no section; put [Servers] or [Values] before it")
	}
	return nil // the section's heading has been reported
}

func (p *parser) heading(line string) error {
	name, closed := strings.CutSuffix(line[1:], "]")
	if !closed {
		p.section = unknownSection
		return fmt.Errorf("%s is not a section heading such as [Servers]", conftext.Quote(line))
	}
	p.differs(strings.TrimSpace(name) != name, "does not know a section heading with blanks in it")
	var err error
	if p.section, err = conftext.Keyword(strings.TrimSpace(name), map[string]section{"servers": servers, "values": values}); err != nil {
		p.section = unknownSection
		return fmt.Errorf("section %w", err)
	}
	return nil
}

// number reads a whole number from low to high, in decimal or after "0x".
func (p *parser) number(key, s string, low, high int) (int, error) {
	if digits, ok := strings.CutPrefix(strings.ToLower(s), "0x"); ok {
		if n, err := strconv.ParseUint(digits, 16, 31); err == nil {
			s = strconv.FormatUint(n, 10)
		}
	}
	n, err := conftext.Int(s, low, high)
	if err != nil {
		return 0, fmt.Errorf("%s: %w", key, err)
	}
	p.noteOctal(s, n)
	return n, nil
}

func (p *parser) noteOctal(digits string, n int) {
	p.differs(n > 7 && strings.TrimPrefix(digits, "+")[0] == '0', "reads a number with a leading 0 as octal")
}

// noteCase is for a word that is known but for its case.
func (p *parser) noteCase(word string) {
	p.differs(word != strings.ToLower(word), "knows keys, schemes and modes only in lower case")
}
