package icp

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"github.com/cachetier/cachetier/diag"
	"github.com/cachetier/cachetier/internal/conftext"
	"github.com/cachetier/cachetier/internal/hostname"
)

// The fields of a line, in order.
const (
	fieldHost = iota
	fieldIP
	fieldType
	fieldHTTPPort
	fieldICPPort
	fieldMulticast
	fieldGroup
	fieldTTL
	numFields

	lineFormat = "host:host_IP:ctype:proxy_port:icp_port:MC_on:MC_IP:MC_TTL:"
)

const atsMaxEntries = 63

type parser struct {
	report  conftext.Report
	peers   []Peer
	entries int            // sound lines, local ones included
	lineOf  map[string]int // by a peer's ICP address
}

// An entry is one line.
type entry struct {
	peer       Peer
	local      bool     // it describes this host
	unportable []string // what ATS would refuse it for
}

func (p *parser) file(text conftext.Text) {
	if text.Encoding != "" {
		p.report.Warnf(diag.Position{File: text.Name, Line: 1}, diag.Unportable, "ATS cannot read a file saved with %s", text.Encoding)
	}
	for pos, line := range text.Lines() {
		var e entry
		if err := e.parse(line); err != nil {
			p.report.Errorf(pos, "%v", err)
		} else {
			p.add(pos, e)
		}
		if p.report.Stopped() {
			return
		}
	}
	if len(p.peers) == 0 && p.report.Faults() == 0 {
		p.report.Warnf(diag.Position{File: text.Name}, diag.NoEffect, "no parent or sibling is listed")
	}
}

func (p *parser) add(pos diag.Position, e entry) {
	if len(e.unportable) > 0 {
		p.report.Warnf(pos, diag.Unportable, "ATS refuses a line with %s", strings.Join(e.unportable, " or "))
	}
	if p.entries++; p.entries == atsMaxEntries+1 {
		p.report.Warnf(pos, diag.Unportable, "ATS takes at most %d entries", atsMaxEntries)
	}
	key := hostname.Join(hostname.Canonical(e.peer.Host), e.peer.ICPPort)
	if e.peer.IP.IsValid() {
		key = e.peer.icpAddr().String()
	}
	switch first, repeated := p.lineOf[key]; {
	case e.local:
	case repeated:
		p.report.Warnf(pos, diag.NoEffect, "ignored: line %d already lists %s", first, key)
	case len(p.peers) == maxPeers:
		p.report.Fatalf(pos, "more than the limit of %d peers", maxPeers)
	default:
		p.lineOf[key] = pos.Line
		p.peers = append(p.peers, e.peer)
	}
}

func (e *entry) parse(line string) error {
	line, commented := conftext.CutComment(line)
	e.noteUnportable(commented, "a comment after it")
	if err := conftext.Lookalike(line); err != nil {
		return err
	}
	f, err := e.split(line)
	if err != nil {
		return err
	}
	for _, step := range []func([]string) error{e.readHost, e.readType, e.readPorts, e.readMulticast} {
		if err := step(f); err != nil {
			return err
		}
	}
	if e.peer = e.peer.normalized(); e.local {
		return nil
	}
	return e.peer.check()
}

func (e *entry) noteUnportable(due bool, what string) {
	if due {
		e.unportable = append(e.unportable, what)
	}
}

// split returns the fields of a line that is not empty.
func (e *entry) split(line string) ([]string, error) {
	f := strings.Fields(line)
	if sep := separator(line); sep != "" {
		line, ended := strings.CutSuffix(line, sep)
		e.noteUnportable(!ended, "no final separator")
		f = splitAt(line, sep)
	}
	if len(f) == numFields {
		return f, nil
	}
	hint := ""
	if len(f) > numFields && strings.Count(line, ":") > numFields {
		hint = `; with an IPv6 address, separate them with ";"`
	}
	return nil, fmt.Errorf("want the %d fields %s but found %d%s", numFields, lineFormat, len(f), hint)
}

// separator returns what parts the fields of a line, or "" for blanks.
func separator(line string) string {
	// ATS oddity: each line names its own separator, by ending with it.
	if last := line[len(line)-1:]; strings.Contains(":;|,", last) {
		return last
	}
	if i := strings.IndexAny(line, ";|,"); i >= 0 {
		return line[i : i+1]
	}
	// Colons between blanks may be those of IPv6 addresses.
	if words := strings.Fields(line); !strings.Contains(line, ":") ||
		len(words) == numFields && !strings.Contains(words[fieldType], ":") {
		return ""
	}
	return ":"
}

func splitAt(line, sep string) []string {
	f := strings.Split(line, sep)
	for i := range f {
		f[i] = strings.TrimSpace(f[i])
	}
	// ATS oddity: a run of separators counts as one, so only the host can be empty.
	rest := slices.DeleteFunc(slices.Clone(f[1:]), func(s string) bool { return s == "" })
	if len(rest) == numFields-1 {
		return append(f[:1], rest...)
	}
	return f
}

func (e *entry) readHost(f []string) error {
	e.peer.Host = f[fieldHost]
	if f[fieldIP] == "" {
		e.noteUnportable(true, "an empty host_IP")
		return nil
	}
	ip, err := netip.ParseAddr(f[fieldIP])
	if err != nil {
		return fmt.Errorf("host_IP: %s is not an IP address", conftext.Quote(f[fieldIP]))
	}
	if !ip.IsUnspecified() { // which stands for "resolve the host"
		e.peer.IP = ip
	}
	return nil
}

func (e *entry) readType(f []string) error {
	const parent, local = 1, 3
	ctype, err := conftext.Int(f[fieldType], parent, local)
	if err != nil {
		return fmt.Errorf("ctype: %s is not 1 (parent), 2 (sibling) or 3 (local)", conftext.Quote(f[fieldType]))
	}
	e.peer.Parent, e.local = ctype == parent, ctype == local
	return nil
}

func (e *entry) readPorts(f []string) (err error) {
	if e.peer.HTTPPort, err = hostname.ParsePort(f[fieldHTTPPort]); err != nil {
		return fmt.Errorf("proxy_port %s: %w", conftext.Quote(f[fieldHTTPPort]), err)
	}
	if e.peer.ICPPort, err = hostname.ParsePort(f[fieldICPPort]); err != nil {
		return fmt.Errorf("icp_port %s: %w", conftext.Quote(f[fieldICPPort]), err)
	}
	return nil
}

func (e *entry) readMulticast(f []string) error {
	on, err := conftext.Int(f[fieldMulticast], 0, 1)
	if err != nil {
		return fmt.Errorf("MC_on: %w", err)
	}
	// With multicast off the other two are unused, and may be left out.
	unused := func(field int) bool { return on == 0 && f[field] == "" }
	group, err := netip.ParseAddr(f[fieldGroup])
	if err != nil && !unused(fieldGroup) {
		return fmt.Errorf("MC_IP: %s is not an IP address", conftext.Quote(f[fieldGroup]))
	}
	ttl, err := conftext.Int(f[fieldTTL], on, 255)
	if err != nil && !unused(fieldTTL) {
		return fmt.Errorf("MC_TTL: %w", err)
	}
	e.noteUnportable(unused(fieldGroup), "an empty MC_IP")
	e.noteUnportable(ttl == 0, "an MC_TTL below 1")
	if on == 1 {
		e.peer.Group, e.peer.TTL = group, uint8(ttl)
	}
	return nil
}
