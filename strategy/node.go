package strategy

import (
	"slices"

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
	ats9   bool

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
