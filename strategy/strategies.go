package strategy

import (
	"slices"
	"strings"

	"gopkg.in/yaml.v3"

	"github.com/cachetier/cachetier/diag"
	"github.com/cachetier/cachetier/internal/conftext"
	"github.com/cachetier/cachetier/internal/limit"
	"github.com/cachetier/cachetier/internal/poolconf"
	"github.com/cachetier/cachetier/nexthop"
)

// strategies returns the pool of each sound strategy in the document.
func (d *decoder) strategies(root *yaml.Node, opts nexthop.Options) []*nexthop.Pool {
	var (
		cfgs  []nexthop.Config
		sound []bool
	)
	for _, item := range d.strategyNodes(root) {
		if d.report.Stopped() {
			break
		}
		s, ok := d.strategy(item)
		if !ok && d.report.Lenient {
			d.warnf(item, diag.Invalid, "the strategy %s is left out", conftext.Quote(s.cfg.Name))
		}
		// Building a faulty strategy finds the rest of what is wrong with it.
		if ok || s.hasPolicy && s.hasGroups {
			cfgs, sound = append(cfgs, s.cfg), append(sound, ok)
		}
	}
	var pools []*nexthop.Pool
	firstNamed := map[string]diag.Position{}
	for i, pool := range poolconf.Build(d.report, cfgs, opts) {
		switch first, repeated := firstNamed[cfgs[i].Name]; {
		case pool == nil || !sound[i]:
		case repeated:
			d.report.Warnf(pool.Source(), diag.HiddenRule, "this strategy is never used: the one at %s has the same name", first)
		default:
			firstNamed[pool.Name()], pools = pool.Source(), append(pools, pool)
		}
	}
	return pools
}

// strategyNodes finds the list of strategies. ATS reads nothing else at the top
// level; hosts and groups are there only to be aliased.
func (d *decoder) strategyNodes(root *yaml.Node) (items []*yaml.Node) {
	if d.report.Stopped() {
		return nil
	}
	if root == nil {
		root = &yaml.Node{Kind: yaml.MappingNode}
	}
	if root.Kind != yaml.MappingNode {
		d.report.Fatalf(d.position(root), `the file must be a map with the key "strategies"`)
		return nil
	}
	var found, stray *yaml.Node
	for pair := range slices.Chunk(root.Content, 2) {
		switch key := pair[0]; strings.ToLower(key.Value) {
		case "hosts", "groups":
		case "strategies":
			if found != nil {
				d.errorf(key, `"strategies" is given twice; the first is at %s`, d.position(found))
				continue
			}
			var err error
			if items, err = d.list(pair[1]); err != nil {
				d.report.Fatalf(d.position(key), "strategies: %v", err)
			}
			found = key
		default:
			if stray == nil || d.suggestTopLevel(key) != "" {
				stray = key
			}
			if !definesAnchor(pair[1]) {
				d.warnf(key, diag.NoEffect, "%s has no effect at the top level; is it indented too little?", conftext.Quote(d.mask.reveal(key.Value)))
			}
		}
	}
	switch {
	case found == nil && stray != nil:
		d.report.Fatalf(d.position(stray), `no "strategies" key, but %s%s`, conftext.Quote(d.mask.reveal(stray.Value)), d.suggestTopLevel(stray))
	case len(items) == 0:
		d.report.Warnf(diag.Position{File: d.src.name, Line: 1}, diag.Caution, "the file defines no strategy")
	case len(items) > limit.Rules:
		d.report.Fatalf(d.position(items[limit.Rules]), "more than the limit of %d strategies", limit.Rules)
	}
	return items
}

func definesAnchor(n *yaml.Node) bool {
	return n.Anchor != "" || slices.ContainsFunc(n.Content, definesAnchor)
}

func (d *decoder) suggestTopLevel(key *yaml.Node) string {
	return conftext.Suggest(d.mask.reveal(key.Value), slices.Values([]string{"strategies"}))
}

// A draft is a strategy as it is being read.
type draft struct {
	cfg    nexthop.Config
	scheme scheme
	active bool // its hosts are to be health-checked

	hasPolicy, hasGroups bool // that could be read
}

// strategy reads one strategy, and reports whether it is sound.
func (d *decoder) strategy(n *yaml.Node) (*draft, bool) {
	s := &draft{cfg: nexthop.Config{Source: d.position(n), GoDirect: true, RingMode: nexthop.AlternateRing}}
	faults := d.report.Faults()
	m := d.mapping(n, "a strategy", 0)
	if m.faulty {
		return s, false
	}
	ok := d.read(m, "a strategy", d.strategyKeys(s))
	if e, has := m.get("failover"); has && !isNull(e.value) {
		ok = d.failover(s, e.value) && ok
	}
	if e, has := m.get("groups"); has {
		s.hasGroups = d.readGroups(s, e)
		ok = ok && s.hasGroups
	}
	ok = d.require(n, m, "the strategy", ok, "strategy", "policy", "groups") && d.report.Faults() == faults
	if ok {
		d.warnOfStrategy(s, m)
	}
	return s, ok
}

// require reports the keys that m lacks, unless a misspelling of the key has
// been reported. It returns whether m is still sound.
func (d *decoder) require(n *yaml.Node, m *mapping, what string, sound bool, names ...string) bool {
	for _, name := range names {
		if _, has := m.get(name); has {
			continue
		}
		misspelt := func(e entry) bool { return conftext.Suggest(e.name, slices.Values([]string{name})) != "" }
		if sound || !slices.ContainsFunc(m.entries, misspelt) {
			d.errorf(n, "%s has no %q key", what, name)
		}
		sound = false
	}
	return sound
}

func (d *decoder) strategyKeys(s *draft) handlers {
	cfg := &s.cfg
	readLater := func(entry) error { return nil }
	keys := handlers{
		"strategy": scalar(d, &cfg.Name, asText),
		"policy": func(e entry) error {
			err := keyword(d, &cfg.Policy, policies())(e)
			s.hasPolicy = err == nil
			return err
		},
		"hash_key": d.orDefault(d.hashKey(&cfg.Hash)),
		"hash_url": d.orDefault(keyword(d, &cfg.Hash.URL, map[string]nexthop.HashURL{
			"request": nexthop.RequestURL, "cache": nexthop.CacheURL, "parent": nexthop.SelectionURL})),
		"scheme":             d.schemeKey(&s.scheme),
		"go_direct":          scalar(d, &cfg.GoDirect, asBool),
		"parent_is_proxy":    scalar(d, &cfg.Origins, asNegatedBool),
		"cache_peer_result":  scalar(d, &cfg.NoPeerCache, asNegatedBool),
		"ignore_self_detect": scalar(d, &cfg.IgnoreSelfDetect, asBool),
		"host_override":      scalar(d, &cfg.HostOverride, asBool),
		"use_pristine":       scalar(d, &cfg.Pristine, asBool),
		"groups":             readLater,
		"failover":           readLater,
	}
	for _, key := range poolconf.HashKeys() {
		keys[key] = d.optional(func(e entry) error {
			value, err := d.number(e)
			if err != nil {
				return err
			}
			return poolconf.SetHash(d.report, d.position(e.key), &cfg.Hash, key, value)
		})
	}
	return keys
}

func policies() map[string]nexthop.Policy {
	byName := map[string]nexthop.Policy{}
	for p := nexthop.FirstLive; p <= nexthop.JumpHash; p++ {
		byName[p.String()] = p
	}
	return byName
}

func asNegatedBool(s string) (bool, error) {
	value, err := asBool(s)
	return !value, err
}

func (d *decoder) hashKey(h *nexthop.Hash) func(entry) error {
	return func(e entry) error {
		var chosen nexthop.Hash
		err := keyword(d, &chosen, map[string]nexthop.Hash{
			"path": {}, "path+query": {Key: nexthop.KeyPathQuery}, "path+fragment": {Key: nexthop.KeyPathFragment},
			"hostname": {Key: nexthop.KeyHostname}, "url": {Key: nexthop.KeyURL}, "cache_key": {PreferCacheKey: true}})(e)
		h.Key, h.PreferCacheKey = chosen.Key, chosen.PreferCacheKey
		return err
	}
}

func (d *decoder) warnOfStrategy(s *draft, m *mapping) {
	cfg := &s.cfg
	checked := func(g []nexthop.Parent) bool {
		return slices.ContainsFunc(g, func(p nexthop.Parent) bool { return p.HealthCheckURL != "" })
	}
	if s.active && !slices.ContainsFunc(cfg.Groups, checked) {
		d.report.Warnf(cfg.Source, diag.NoEffect, "health_check: active has no effect, as no host has a health_check_url")
	}
	d.warnOfMerge(m)
	d.warnOfMarkdownCodes(cfg, m)
	for _, e := range m.entries {
		if d.ats9 && poolconf.NewInATS10(e.name) {
			d.warnf(e.key, diag.Unportable, "ATS 9 would drop this strategy: it has no %s", e.name)
		}
	}
	poolconf.WarnOfPolicy(d.report, cfg)
	if !poolconf.Hashes(cfg.Policy) {
		if e, has := m.get("hash_key"); has {
			d.warnf(e.key, diag.Unportable, "hash_key has no effect without consistent_hash, and ATS would refuse the whole file for it")
		}
		d.idle(m, "without consistent_hash", append(poolconf.HashKeys(), "hash_url")...)
	}
	if cfg.Policy == nexthop.JumpHash {
		d.idle(m, "with jump_hash", "hash_replicas")
	}
	if cfg.RingMode != nexthop.PeeringRing {
		d.idle(m, "without peering_ring", "cache_peer_result")
	}
	if len(cfg.Groups) > 5 {
		e, _ := m.get("groups")
		d.warnf(e.key, diag.Unportable, "ATS ignores the groups past the fifth")
	}
}

func (d *decoder) warnOfMerge(m *mapping) {
	if m.merge != nil {
		d.warnf(m.merge, diag.Unportable, `ATS understands "<<" only in the hosts of a group`)
	}
}

// idle warns of each of the keys that m has.
func (d *decoder) idle(m *mapping, why string, names ...string) {
	for _, name := range names {
		if e, has := m.get(name); has {
			d.warnf(e.key, diag.NoEffect, "%s has no effect %s", name, why)
		}
	}
}
