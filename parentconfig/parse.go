package parentconfig

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"

	"github.com/cachetier/cachetier/diag"
	"github.com/cachetier/cachetier/internal/conftext"
	"github.com/cachetier/cachetier/internal/pattern"
	"github.com/cachetier/cachetier/nexthop"
)

// A parser turns lines into rules.
type parser struct {
	report *conftext.Report
	loader *Loader
	pos    diag.Position

	destinations map[string]destKind
	specifiers   map[string]specKind
	actions      map[string]action

	// Generated files repeat a few lists and patterns on thousands of lines.
	lists    map[listKey]*parentList
	patterns pattern.Compiler
	buffers  *sync.Pool
}

func newParser(report *conftext.Report, l *Loader) *parser {
	return &parser{
		report: report, loader: l,
		destinations: destinationKeys(), specifiers: specifierKeys(), actions: actionKeys(),
		lists: map[listKey]*parentList{}, patterns: pattern.Compiler{Report: report},
		buffers: &sync.Pool{New: func() any { return new([]byte) }},
	}
}

// A draft is a line as it is being read.
type draft struct {
	rule rule
	settings
	seen map[string]bool // keys, in their usual spelling
}

// line parses one rule, and reports whether it is sound.
func (p *parser) line(pos diag.Position, text string) (*rule, nexthop.Config, bool) {
	p.pos = pos
	faults := p.report.Faults()
	fields, known := p.lex(text)
	d := draft{settings: defaultSettings(p.loader.DefaultHash), seen: map[string]bool{}}
	for _, f := range fields {
		known = p.field(&d, f) && known
	}
	if known && d.rule.dest.kind == 0 {
		p.errorf("no destination: the rule needs one of %s", strings.Join(slices.Sorted(maps.Keys(p.destinations)), ", "))
	}
	cfg := p.config(&d, p.report.Faults() == faults)
	if p.report.Faults() > faults {
		return nil, nexthop.Config{}, false
	}
	r := d.rule
	slices.SortStableFunc(r.specifiers, func(a, b specifier) int { return cmp.Compare(a.kind, b.kind) })
	cfg.Name = r.dest.text
	for _, s := range r.specifiers {
		cfg.Name += " " + s.text
	}
	return &r, cfg, true
}

// field applies one field, and reports whether its key is known.
func (p *parser) field(d *draft, f field) (known bool) {
	switch f.key {
	case "primary_parent":
		f.key = "parent"
	case "round-robin":
		f.key = "round_robin"
		p.unportable("ATS would drop this rule: it reads only round_robin, though its manual has round-robin")
	}
	if err := conftext.Lookalike(f.key); err != nil {
		p.errorf("%v", err)
		return false
	}
	if p.destinations[f.key] == 0 && p.specifiers[f.key] == 0 && p.actions[f.key] == nil {
		keys := slices.Concat(slices.Collect(maps.Keys(p.destinations)), slices.Collect(maps.Keys(p.specifiers)), slices.Collect(maps.Keys(p.actions)))
		p.errorf("unknown key %s%s", conftext.Quote(f.key), conftext.Suggest(f.key, slices.Values(keys)))
		return false
	}
	if err := p.apply(d, f); err != nil {
		p.errorf("%s: %v", f.key, err)
	}
	d.seen[f.key] = true
	return true
}

func (p *parser) apply(d *draft, f field) (err error) {
	if kind := p.destinations[f.key]; kind != 0 {
		if d.rule.dest.kind != 0 {
			return errors.New("a rule has only one destination")
		}
		d.rule.dest.kind = kind
	}
	if f.quoted && f.value == "" && mayBeEmpty(f.key) {
		p.takeEmpty(d, f.key)
		return nil
	}
	if err := checkValue(f); err != nil {
		return err
	}
	f = p.readAsATS(f)
	switch {
	case p.destinations[f.key] != 0:
		d.rule.dest, err = p.destination(d.rule.dest.kind, f)
	case p.specifiers[f.key] != 0:
		if d.seen[f.key] {
			// ATS oddity: a repeated specifier does not replace the first.
			p.warnf(diag.Caution, "%s is given twice, and a request must match both", f.key)
		}
		var s specifier
		s, err = p.specifier(p.specifiers[f.key], f)
		d.rule.specifiers = append(d.rule.specifiers, s)
	case d.seen[f.key] && isList(f.key):
		return errors.New("given twice; put the items in one list")
	default:
		if d.seen[f.key] {
			p.warnf(diag.NoEffect, "%s is given twice; the last value counts", f.key)
		}
		err = p.actions[f.key](p, &d.settings, f)
	}
	return err
}

func checkValue(f field) error {
	value := f.value
	switch {
	case value == "":
		return errors.New("the value is empty")
	case len(value) > 1 && value[0] == '\'' && value[len(value)-1] == '\'':
		return errors.New("single quotes do not quote; use double quotes")
	case f.key == "url_regex" || f.key == "url" || f.key == "prefix":
		// A URL may hold any character, so only suspect one where a quote would be.
		for i := range value {
			if i > 0 {
				return conftext.Lookalike(value[:i])
			}
		}
	}
	return conftext.Lookalike(value)
}

func (p *parser) boolean(f field) (bool, error) {
	value, ok := conftext.Bool(f.value)
	if !ok {
		return false, fmt.Errorf("%s is not true or false", conftext.Quote(f.value))
	}
	if !strings.EqualFold(f.value, "true") && !strings.EqualFold(f.value, "false") {
		p.unportable("ATS reads only true or false for %s, not %s", f.key, conftext.Quote(f.value))
	}
	return value, nil
}

func (p *parser) errorf(format string, args ...any) { p.report.Errorf(p.pos, format, args...) }

func (p *parser) warnf(kind diag.Kind, format string, args ...any) {
	p.report.Warnf(p.pos, kind, format, args...)
}

func (p *parser) unportable(format string, args ...any) { p.warnf(diag.Unportable, format, args...) }
