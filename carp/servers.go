package carp

import (
	"errors"
	"fmt"
	"strings"

	"github.com/cachetier/cachetier/diag"
	"github.com/cachetier/cachetier/internal/conftext"
	"github.com/cachetier/cachetier/internal/hostname"
)

// server reads a line of [Servers].
func (p *parser) server(line string) error {
	words := strings.Fields(closeUp(closeUp(line, ":"), "="))
	p.differs(closeUp(line, "=") != line, `drops a member that has blanks around "="`)
	if strings.Contains(words[0], "=") {
		return fmt.Errorf("%s is not a member; settings belong under [Values]", conftext.Quote(words[0]))
	}
	m, err := p.address(words[0])
	if err != nil {
		return fmt.Errorf("member %s: %w", conftext.Quote(words[0]), err)
	}
	given := map[string]bool{}
	for _, word := range words[1:] {
		if err := p.attribute(&m, word, given); err != nil {
			return err
		}
	}
	p.add(p.pos, m)
	return nil
}

// closeUp removes the blanks around each sep.
func closeUp(s, sep string) string {
	parts := strings.Split(s, sep)
	for i := range parts {
		parts[i] = strings.TrimSpace(parts[i])
	}
	return strings.Join(parts, sep)
}

// address reads [scheme://]host[:port].
func (p *parser) address(word string) (Member, error) {
	m := Member{Weight: 1, Group: 1}
	scheme, rest, hasScheme := strings.Cut(word, "://")
	if hasScheme {
		m.TLS = strings.EqualFold(scheme, "https")
		if !m.TLS && !strings.EqualFold(scheme, "http") {
			return m, errors.New("the scheme must be http or https")
		}
		p.noteCase(scheme)
		word = rest
	}
	word, slash := strings.CutSuffix(word, "/")
	p.differs(slash, `drops a member that ends in "/"`)

	var err error
	if m.Host, m.Port, err = hostname.Split(word); err != nil {
		return m, err
	}
	p.differs(strings.Contains(m.Host, ":"), "drops a member that is an IPv6 address")
	p.noteOctal(word[strings.LastIndexByte(word, ':')+1:], int(m.Port))
	if hasScheme && !m.TLS && m.Port == 443 {
		p.report.Warnf(p.pos, diag.Caution, "port 443 is reached by https, even after http://")
	}
	return m, nil
}

// attribute reads weight=N or group=N.
func (p *parser) attribute(m *Member, word string, given map[string]bool) (err error) {
	written, value, ok := strings.Cut(word, "=")
	if !ok {
		return fmt.Errorf("%s is not weight=N or group=N; a line holds one member, as host or host:port", conftext.Quote(word))
	}
	p.noteCase(written)
	isWeight, err := conftext.Keyword(written, map[string]bool{"weight": true, "group": false})
	key := strings.ToLower(written)
	switch {
	case err != nil:
	case given[key]:
		err = fmt.Errorf("%s is given twice", key)
	case isWeight:
		m.Weight, err = p.number(key, value, 1, maxWeight)
	default:
		m.Group, err = p.number(key, value, 0, maxGroup)
	}
	given[key] = true
	return err
}
