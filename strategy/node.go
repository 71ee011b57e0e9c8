package strategy

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"gopkg.in/yaml.v3"

	"github.com/cachetier/cachetier/diag"
	"github.com/cachetier/cachetier/internal/conftext"
	"github.com/cachetier/cachetier/internal/hostname"
)

const (
	// The decoder may visit this many values, plus one for each byte of text.
	// That bounds what aliases can expand to.
	baseBudget    = 5_000_000
	maxMergeDepth = 64
)

// A decoder turns a syntax tree into pool configs. What it makes of a node is
// remembered, so an alias costs little however much it stands for.
type decoder struct {
	src    *source
	report *conftext.Report
	mask   mask
	budget int

	merged map[*yaml.Node]*mapping // nil while a node is being merged
	hosts  map[nodeUse]parentResult
	groups map[nodeUse]groupResult
}

func newDecoder(src *source, report *conftext.Report) *decoder {
	return &decoder{
		src: src, report: report,
		merged: map[*yaml.Node]*mapping{}, hosts: map[nodeUse]parentResult{}, groups: map[nodeUse]groupResult{},
	}
}

func (d *decoder) position(n *yaml.Node) diag.Position { return d.src.position(n.Line) }

func (d *decoder) errorf(n *yaml.Node, format string, args ...any) {
	d.report.Errorf(d.position(n), format, args...)
}

func (d *decoder) warnf(n *yaml.Node, kind diag.Kind, format string, args ...any) {
	d.report.Warnf(d.position(n), kind, format, args...)
}

// spend charges for visiting values, and reports whether to go on.
func (d *decoder) spend(n *yaml.Node, values int) bool {
	if d.budget -= values; d.budget < 0 {
		d.report.Fatalf(d.position(n), "aliases expand to more than the limit of %d values plus one for each byte of the file", baseBudget)
	}
	return !d.report.Stopped()
}

func resolve(n *yaml.Node) *yaml.Node {
	if n.Kind == yaml.AliasNode && n.Alias != nil {
		return n.Alias
	}
	return n
}

func isNull(n *yaml.Node) bool { return resolve(n).ShortTag() == "!!null" }

// A mapping is a YAML map with its merges applied.
type mapping struct {
	entries []entry
	merge   *yaml.Node // the "<<" key, if there is one
	faulty  bool
}

// An entry is one key and value of a mapping.
type entry struct {
	name       string // in lower case
	key, value *yaml.Node
	inherited  bool // through "<<"
}

func (m *mapping) get(name string) (entry, bool) {
	i := slices.IndexFunc(m.entries, func(e entry) bool { return e.name == name })
	if i < 0 {
		return entry{}, false
	}
	return m.entries[i], true
}

// mapping reads a map. What says what it should have been.
func (d *decoder) mapping(n *yaml.Node, what string, depth int) *mapping {
	const maxKeys = 256 // far more than any map here can use
	node, m := resolve(n), new(mapping)
	switch {
	case node.Kind != yaml.MappingNode:
		d.errorf(n, "%s must be a map of keys and values", what)
	case len(node.Content) > 2*maxKeys:
		d.errorf(n, "%s has more than %d keys", what, maxKeys)
	case d.spend(n, len(node.Content)):
		sources := d.ownEntries(m, node)
		for _, source := range sources {
			d.inherit(m, source, depth+1)
		}
		if len(m.entries) <= maxKeys {
			return m
		}
		d.errorf(n, "%s has more than %d keys", what, maxKeys)
	}
	return &mapping{faulty: true}
}

// ownEntries adds the keys written in node, and returns the maps that it merges.
func (d *decoder) ownEntries(m *mapping, node *yaml.Node) (sources []*yaml.Node) {
	for pair := range slices.Chunk(node.Content, 2) {
		key, value := pair[0], pair[1]
		written := d.mask.reveal(resolve(key).Value)
		name := hostname.Lower(written)
		if _, repeated := m.get(name); repeated {
			d.errorf(key, "the key %s is given twice", conftext.Quote(written))
			continue
		}
		if name != written {
			d.warnf(key, diag.Unportable, "ATS reads keys only in lower case, not %s", conftext.Quote(written))
		}
		switch {
		case name != "<<":
			m.entries = append(m.entries, entry{name: name, key: key, value: value})
		case resolve(value).Kind == yaml.SequenceNode:
			m.merge, sources = key, append(sources, resolve(value).Content...)
		default:
			m.merge, sources = key, append(sources, value)
		}
	}
	return sources
}

// inherit adds the keys of source that m lacks.
func (d *decoder) inherit(m *mapping, source *yaml.Node, depth int) {
	parent, known := d.merged[resolve(source)]
	if known && parent == nil || depth > maxMergeDepth {
		d.errorf(source, "a map merges itself, or merges are nested deeper than the limit of %d", maxMergeDepth)
		m.faulty = true
		return
	}
	if !known {
		d.merged[resolve(source)] = nil
		faults := d.report.Faults()
		parent = d.mapping(source, `the value of "<<"`, depth)
		parent.faulty = parent.faulty || d.report.Faults() > faults
		d.merged[resolve(source)] = parent
	}
	m.faulty = m.faulty || parent.faulty
	if !d.spend(source, 1+len(parent.entries)*(1+len(m.entries)/16)) {
		return
	}
	for _, e := range parent.entries {
		if _, ok := m.get(e.name); !ok {
			e.inherited = true
			m.entries = append(m.entries, e)
		}
	}
}

// handlers maps each key of some kind of map to the function that reads it.
type handlers map[string]func(entry) error

// read calls the handler of each entry, and reports whether all were sound.
func (d *decoder) read(m *mapping, what string, keys handlers) bool {
	faults := d.report.Faults()
	for _, e := range m.entries {
		if handle := keys[e.name]; handle != nil {
			if err := handle(e); err != nil {
				d.errorf(e.key, "%s: %v", e.name, err)
			}
		} else if err := conftext.Lookalike(e.name); err != nil {
			d.errorf(e.key, "%v", err)
		} else {
			d.errorf(e.key, "unknown key %s in %s%s", conftext.Quote(e.name), what, conftext.Suggest(e.name, maps.Keys(keys)))
		}
	}
	return d.report.Faults() == faults && !m.faulty
}

// text returns a scalar that is not empty.
func (d *decoder) text(n *yaml.Node) (string, error) {
	const maxText = 8 << 10
	node := resolve(n)
	switch {
	case node.Kind != yaml.ScalarNode:
		return "", errors.New("must be a single value, not a list or a map")
	case isNull(node) || strings.TrimSpace(node.Value) == "":
		return "", errors.New("the value is empty")
	case len(node.Value) > maxText:
		return "", fmt.Errorf("the value is longer than %d bytes", maxText)
	}
	s := d.mask.reveal(node.Value)
	if node.Style&(yaml.SingleQuotedStyle|yaml.DoubleQuotedStyle) != 0 {
		return s, nil
	}
	return s, conftext.Lookalike(s)
}

// scalar returns a handler that stores what parse makes of the value.
func scalar[T any](d *decoder, to *T, parse func(string) (T, error)) func(entry) error {
	return func(e entry) error {
		s, err := d.text(e.value)
		if err != nil {
			return err
		}
		value, err := parse(s)
		if err == nil {
			*to = value
		}
		return err
	}
}

func asText(s string) (string, error) { return s, nil }

func asBool(s string) (bool, error) {
	value, ok := conftext.Bool(s)
	if !ok {
		return false, fmt.Errorf("%s is not true or false", conftext.Quote(s))
	}
	return value, nil
}

// keyword returns a handler for one of a set of words.
func keyword[T any](d *decoder, to *T, words map[string]T) func(entry) error {
	return func(e entry) error {
		s, err := d.text(e.value)
		if err != nil {
			return err
		}
		value, err := conftext.Keyword(s, words)
		if err != nil {
			return err
		}
		if *to = value; hostname.HasUpper(s) {
			d.warnf(e.key, diag.Unportable, "ATS reads the value of %s only in lower case, not %s", e.name, conftext.Quote(s))
		}
		return nil
	}
}

// orDefault makes a bad word a warning. ATS oddity: it keeps the default.
func (d *decoder) orDefault(handle func(entry) error) func(entry) error {
	return func(e entry) error {
		if _, err := d.text(e.value); err != nil && !isNull(e.value) {
			return err
		}
		if err := handle(e); err != nil {
			d.warnf(e.key, diag.NoEffect, "%s: taking the default, as ATS does: %v", e.name, err)
		}
		return nil
	}
}

// list returns the items of a list. No value is an empty list.
func (d *decoder) list(n *yaml.Node) ([]*yaml.Node, error) {
	node := resolve(n)
	switch {
	case isNull(node):
		return nil, nil
	case node.Kind != yaml.SequenceNode:
		return nil, errors.New("must be a list")
	case !d.spend(n, len(node.Content)):
		return nil, errors.New("too large")
	}
	return node.Content, nil
}
