package strategy

import (
	"errors"
	"fmt"
	"maps"
	"strconv"
	"strings"

	"gopkg.in/yaml.v3"

	"github.com/cachetier/cachetier/diag"
	"github.com/cachetier/cachetier/internal/conftext"
	"github.com/cachetier/cachetier/internal/hostname"
)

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

// number is like text, but turns a whole number into plain decimal.
//
// ATS oddity: its YAML library reads a leading zero as octal, quoted or not.
func (d *decoder) number(e entry) (string, error) {
	s, err := d.text(e.value)
	digits := strings.TrimPrefix(s, "+")
	if err != nil || len(digits) < 2 || digits[0] != '0' {
		return digits, err
	}
	if hex, ok := strings.CutPrefix(hostname.Lower(digits), "0x"); ok {
		if n, err := strconv.ParseUint(hex, 16, 64); err == nil {
			return strconv.FormatUint(n, 10), nil
		}
	} else if n, err := strconv.ParseUint(digits, 8, 64); err == nil {
		if n > 7 {
			d.warnf(e.key, diag.Caution, "%s: %s is read as %d, as in ATS, where a leading zero means octal", e.name, s, n)
		}
		return strconv.FormatUint(n, 10), nil
	} else if strings.Trim(digits, "0123456789") == "" {
		d.warnf(e.key, diag.Unportable, "%s: ATS would drop this strategy: a leading zero means octal there, and %s is not octal", e.name, s)
	}
	return digits, nil
}

// integer is like scalar, for a whole number.
func integer[T any](d *decoder, to *T, parse func(string) (T, error)) func(entry) error {
	return func(e entry) error {
		s, err := d.number(e)
		if err == nil {
			*to, err = parse(s)
		}
		return err
	}
}

func isEmpty(n *yaml.Node) bool {
	return isNull(n) || resolve(n).Kind == yaml.ScalarNode && resolve(n).Value == ""
}

// optional makes an empty value a warning, for a key that can do without one.
func (d *decoder) optional(handle func(entry) error) func(entry) error {
	return func(e entry) error {
		if !isEmpty(e.value) {
			return handle(e)
		}
		d.warnf(e.key, diag.NoEffect, "%s is empty, and has no effect", e.name)
		return nil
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
		if _, err := d.text(e.value); err != nil && !isEmpty(e.value) {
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
