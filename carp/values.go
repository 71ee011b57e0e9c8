package carp

import (
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"
	"time"
	"unicode"

	"github.com/cachetier/cachetier/diag"
	"github.com/cachetier/cachetier/internal/conftext"
)

// value reads a line of [Values].
func (p *parser) value(line string) error {
	written, value, ok := strings.Cut(line, "=")
	if !ok {
		return errors.New("this line is not key=value; members belong under [Servers]")
	}
	written = strings.TrimSpace(written)
	key := strings.ToLower(written)
	if err := p.set(key, strings.TrimSpace(value)); err != nil {
		return err
	}
	p.noteCase(written)
	if earlier, again := p.keyAt[key]; again && key != "whitelist" && key != "blacklist" {
		p.report.Warnf(earlier, diag.NoEffect, "%s is set again on line %d", key, p.pos.Line)
	}
	p.keyAt[key] = p.pos
	return nil
}

// set changes nothing if it fails, so that a lenient load skips the line.
func (p *parser) set(key, value string) (err error) {
	cfg := p.cfg
	switch key {
	case "healthcheck":
		cfg.HealthCheck, err = value, checkProbeURL(value)
		p.differs(strings.Count(value, "{host}") > 1 || strings.Count(value, "{port}") > 1, "fills in only the first {host} and {port}")
	case "healthfreq":
		cfg.HealthInterval, err = p.seconds(key, value)
	case "hctimeout":
		cfg.HealthTimeout, err = p.seconds(key, value)
	case "reloadfreq":
		cfg.ReloadInterval, err = p.seconds(key, value)
	case "whitelist":
		cfg.Whitelist, err = p.appendHosts(cfg.Whitelist, value)
	case "blacklist":
		cfg.Blacklist, err = p.appendHosts(cfg.Blacklist, value)
	case "mode":
		cfg.Mode, err = p.mode(value)
	case "allowfwdport":
		var port int
		port, err = p.number(key, value, 0, math.MaxUint16)
		cfg.ForwardPort = uint16(port)
	case "replicationfactor":
		cfg.Replicas, err = p.number(key, value, 1, maxMembers)
	default:
		keys := strings.Fields("healthcheck healthfreq hctimeout reloadfreq whitelist blacklist mode allowfwdport replicationfactor")
		err = fmt.Errorf("unknown key %s%s", conftext.Quote(key), conftext.Suggest(key, slices.Values(keys)))
	}
	if err == nil {
		p.cfg = cfg
	}
	return err
}

// seconds takes "30s" as the plugin does, but not "5m", which it reads as 5.
func (p *parser) seconds(key, value string) (time.Duration, error) {
	n, err := p.number(key+" (in seconds)", strings.TrimSuffix(value, "s"), 1, int(maxPeriod/time.Second))
	return time.Duration(n) * time.Second, err
}

func (p *parser) mode(value string) (Mode, error) {
	if value == "" {
		return PreRemap, nil
	}
	p.noteCase(value)
	mode, err := conftext.Keyword(value, map[string]Mode{PreRemap.String(): PreRemap, PostRemap.String(): PostRemap})
	if err != nil {
		return 0, fmt.Errorf("mode: %w", err)
	}
	return mode, nil
}

func (p *parser) appendHosts(list []string, value string) ([]string, error) {
	p.differs(strings.ContainsFunc(value, unicode.IsSpace), "ignores the part of a list that follows a blank")
	items := strings.FieldsFunc(value, func(r rune) bool { return r == ',' || unicode.IsSpace(r) })
	return append(list, items...), checkHosts(items)
}
