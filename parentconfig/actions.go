package parentconfig

import (
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/cachetier/cachetier/diag"
	"github.com/cachetier/cachetier/internal/conftext"
	"github.com/cachetier/cachetier/internal/limit"
	"github.com/cachetier/cachetier/internal/poolconf"
	"github.com/cachetier/cachetier/nexthop"
)

// settings are the actions of a line.
type settings struct {
	cfg                nexthop.Config
	primary, secondary string // the lists, as written
	retry              retryKinds
}

type retryKinds struct{ simple, unavailable bool }

func defaultSettings(hash nexthop.Hash) settings {
	hash.Key, hash.URL, hash.PreferCacheKey = nexthop.KeyPathQuery, nexthop.RequestURL, true
	return settings{cfg: nexthop.Config{
		GoDirect: true,
		RingMode: nexthop.SecondaryFirst,
		Hash:     hash,
		Retry:    nexthop.Retry{SimpleCodes: []int{404}, MarkdownCodes: []int{503}},
	}}
}

const (
	keySimpleCodes      = "simple_server_retry_responses"
	keyUnavailableCodes = "unavailable_server_retry_responses"
	keyMaxSimple        = "max_simple_retries"
	keyMaxUnavailable   = "max_unavailable_server_retries"
)

func isList(key string) bool {
	return key == "parent" || key == "secondary_parent" || key == keySimpleCodes || key == keyUnavailableCodes
}

type action func(*parser, *settings, field) error

func actionKeys() map[string]action {
	policies := map[string]nexthop.Policy{
		"false": nexthop.FirstLive, "true": nexthop.ClientIP, "strict": nexthop.Strict, "latched": nexthop.Latched,
		"consistent_hash": nexthop.ConsistentHash, "jump_hash": nexthop.JumpHash,
	}
	actions := map[string]action{
		"parent":           func(_ *parser, s *settings, f field) error { s.primary = f.value; return nil },
		"secondary_parent": func(_ *parser, s *settings, f field) error { s.secondary = f.value; return nil },
		"round_robin": func(p *parser, s *settings, f field) (err error) {
			if byClient, boolErr := p.boolean(f); boolErr == nil {
				f.value = strconv.FormatBool(byClient)
			}
			s.cfg.Policy, err = conftext.Keyword(f.value, policies)
			return err
		},
		"secondary_mode": func(p *parser, s *settings, f field) error {
			if n, ok := conftext.LeadingInt(f.value); ok && strconv.FormatInt(n, 10) != f.value {
				p.warnf(diag.Caution, "%s: %s is read as %d", f.key, conftext.Quote(f.value), n)
				f.value = strconv.FormatInt(n, 10)
			}
			s.cfg.RingMode = keywordOr(p, f, "1", map[string]nexthop.RingMode{
				"1": nexthop.SecondaryFirst, "2": nexthop.ExhaustRing, "3": nexthop.SecondaryIfDown})
			return nil
		},
		"qstring": func(p *parser, s *settings, f field) error {
			s.cfg.Hash.Key = keywordOr(p, f, "consider", map[string]nexthop.HashKey{
				"consider": nexthop.KeyPathQuery, "ignore": nexthop.KeyPath})
			return nil
		},
		"go_direct":       flag(func(c *nexthop.Config, on bool) { c.GoDirect = on }),
		"host_override":   flag(func(c *nexthop.Config, on bool) { c.HostOverride = on }),
		"parent_is_proxy": flag(func(c *nexthop.Config, on bool) { c.Origins = !on }),
		"ignore_self_detect": func(p *parser, s *settings, f field) (err error) {
			if s.cfg.IgnoreSelfDetect, err = p.boolean(f); err != nil {
				p.warnf(diag.NoEffect, "%s: %v; taking false, as ATS does", f.key, err)
			}
			return nil
		},
		"parent_retry": func(_ *parser, s *settings, f field) (err error) {
			s.retry, err = conftext.Keyword(f.value, map[string]retryKinds{
				"simple_retry": {simple: true}, "unavailable_server_retry": {unavailable: true}, "both": {true, true}})
			return err
		},
		keySimpleCodes: func(p *parser, s *settings, f field) error {
			s.cfg.Retry.SimpleCodes = p.codes(f, 400)
			return nil
		},
		keyUnavailableCodes: func(p *parser, s *settings, f field) error {
			s.cfg.Retry.MarkdownCodes = p.codes(f, 500)
			return nil
		},
		keyMaxSimple: func(p *parser, s *settings, f field) (err error) {
			s.cfg.Retry.MaxSimple, err = p.retryLimit(f)
			return err
		},
		keyMaxUnavailable: func(p *parser, s *settings, f field) (err error) {
			s.cfg.Retry.MaxMarkdown, err = p.retryLimit(f)
			return err
		},
	}
	for _, key := range poolconf.HashKeys() {
		actions[key] = func(p *parser, s *settings, f field) error {
			return poolconf.SetHash(p.report, p.pos, &s.cfg.Hash, f.key, f.value)
		}
	}
	return actions
}

func flag(set func(*nexthop.Config, bool)) action {
	return func(p *parser, s *settings, f field) error {
		on, err := p.boolean(f)
		set(&s.cfg, on)
		return err
	}
}

// keywordOr reads a keyword. ATS oddity: a bad one means the default.
func keywordOr[T any](p *parser, f field, fallback string, words map[string]T) T {
	value, err := conftext.Keyword(f.value, words)
	if err != nil {
		p.warnf(diag.NoEffect, "%s: taking %s, as ATS does: %v", f.key, fallback, err)
		return words[fallback]
	}
	return value
}

func (p *parser) codes(f field, lowest int) []int {
	var codes []int
	for item := range strings.FieldsFuncSeq(f.value, isSeparator) {
		code, err := conftext.Int(item, lowest, 599)
		if err != nil {
			p.warnf(diag.NoEffect, "%s: ignored: %v", f.key, err)
		} else if !slices.Contains(codes, code) {
			codes = append(codes, code)
		}
	}
	return codes
}

func (p *parser) retryLimit(f field) (int, error) {
	n, err := conftext.Int(f.value, 1, limit.Retries)
	if n > 4 {
		p.unportable("ATS would drop this rule: its limit for %s is 4", f.key)
	}
	return n, err
}

// config completes a line's settings. If the line is not sound so far, it
// only looks for further errors.
func (p *parser) config(d *draft, sound bool) nexthop.Config {
	cfg := d.cfg
	cfg.Source = p.pos
	port := uint16(80)
	if slices.ContainsFunc(d.rule.specifiers, func(s specifier) bool { return s.kind == specScheme && s.word == "https" }) {
		port = 443
	}
	primary, secondary := p.parents("parent", d.primary, port), p.parents("secondary_parent", d.secondary, port)
	if !sound {
		return cfg
	}
	switch {
	case d.primary == "" && d.secondary != "":
		p.errorf("secondary_parent needs parent")
	case d.primary == "" && !cfg.GoDirect:
		p.errorf("go_direct=false needs parent")
	case primary != nil && secondary != nil && poolconf.Hashes(cfg.Policy):
		cfg.Groups = [][]nexthop.Parent{primary, secondary}
	case primary != nil:
		cfg.Groups = [][]nexthop.Parent{primary}
	}
	p.warnOfIdleKeys(d)
	poolconf.WarnOfPolicy(p.report, &cfg)

	cfg.GoDirect = cfg.GoDirect && !cfg.Origins
	if !d.retry.simple {
		cfg.Retry.SimpleCodes = nil
	}
	// ATS oddity: here a code in both lists never marks a parent down.
	cfg.Retry.MarkdownCodes = slices.DeleteFunc(cfg.Retry.MarkdownCodes, func(code int) bool {
		both := d.retry.unavailable && slices.Contains(cfg.Retry.SimpleCodes, code)
		if both {
			p.warnf(diag.NoEffect, "%d is in both lists of retry codes, so it is only a simple retry", code)
		}
		return both || !d.retry.unavailable
	})
	return cfg
}

func (p *parser) warnOfIdleKeys(d *draft) {
	idle := func(when bool, why string, keys ...string) {
		for _, key := range keys {
			if when && d.seen[key] {
				p.warnf(diag.NoEffect, "%s has no effect %s", key, why)
			}
		}
	}
	if d.primary == "" {
		for _, key := range slices.Sorted(maps.Keys(d.seen)) {
			idle(p.actions[key] != nil && key != "go_direct" && key != "parent_is_proxy", "without parent", key)
		}
		if !d.seen["go_direct"] {
			p.warnf(diag.Caution, "the rule has neither parent nor go_direct")
		}
		return
	}
	hashes := poolconf.Hashes(d.cfg.Policy)
	idle(!hashes, "without round_robin=consistent_hash", append(poolconf.HashKeys(), "secondary_parent", "qstring")...)
	idle(d.cfg.Policy == nexthop.JumpHash, "with jump_hash", "hash_replicas")
	idle(d.secondary == "", "without secondary_parent", "secondary_mode")
	idle(!d.retry.simple, "without parent_retry=simple_retry or both", keySimpleCodes, keyMaxSimple)
	idle(!d.retry.unavailable, "without parent_retry=unavailable_server_retry or both", keyUnavailableCodes, keyMaxUnavailable)
	idle(d.cfg.Origins && d.cfg.GoDirect, "with parent_is_proxy=false", "go_direct")
}
