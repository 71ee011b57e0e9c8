package carp

import (
	"slices"

	"github.com/cachetier/cachetier/diag"
	"github.com/cachetier/cachetier/hoststatus"
	"github.com/cachetier/cachetier/internal/conftext"
	"github.com/cachetier/cachetier/internal/hostname"
	"github.com/cachetier/cachetier/internal/poolconf"
	"github.com/cachetier/cachetier/nexthop"
)

// poolName is the scope of an array's markdowns.
const poolName = "carp array"

// NewArray builds the array that cfg describes. It keeps no reference to cfg's
// slices. Opts.Self says which member this host is, whatever its Mode.
// The error is a [*diag.Error].
func NewArray(cfg Config, opts nexthop.Options) (*Array, error) {
	d := &draft{report: new(conftext.Report), cfg: cfg.clone(), opts: opts}
	d.cfg.Members = nil
	for _, m := range cfg.Members {
		d.add(diag.Position{}, m)
	}
	return d.build()
}

// A draft is a Config on its way to being an Array, with where each part of it
// was written.
type draft struct {
	report *conftext.Report
	cfg    Config
	opts   nexthop.Options

	file     diag.Position
	memberAt []diag.Position
	keyAt    map[string]diag.Position
	ids      map[string]bool
}

func (d *draft) add(pos diag.Position, m Member) {
	m = m.withDefaults()
	switch err := m.check(); {
	case err != nil:
		d.report.Errorf(pos, "%v", err)
	case d.ids[m.id()]:
		d.report.Errorf(pos, "%s is listed twice; use weight= for a larger share", m.addr())
	case len(d.cfg.Members) == maxMembers:
		d.report.Fatalf(pos, "more than the limit of %d members", maxMembers)
	default:
		if d.ids == nil {
			d.ids = map[string]bool{}
		}
		d.ids[m.id()] = true
		d.cfg.Members, d.memberAt = append(d.cfg.Members, m), append(d.memberAt, pos)
	}
}

// at returns where a key was set, or else the file.
func (d *draft) at(key string) diag.Position {
	if pos, ok := d.keyAt[key]; ok {
		return pos
	}
	return d.file
}

func (d *draft) build() (*Array, error) {
	d.check()
	var a *Array
	if !d.report.Stopped() && (d.report.Lenient || d.report.Faults() == 0) {
		a = d.array()
		d.warn(a)
	}
	warnings, err := d.report.Result()
	if err != nil {
		return nil, err
	}
	a.warnings = warnings
	return a, nil
}

// check finds the faults that skipping a line cannot mend.
func (d *draft) check() {
	if err := d.cfg.checkValues(); err != nil {
		d.report.Fatalf(d.file, "%v", err)
	}
	if len(d.cfg.Members) == 0 && (d.report.Lenient || d.report.Faults() == 0) {
		d.report.Fatalf(d.file, "the array has no members")
	}
	total := 0
	for _, m := range d.cfg.Members {
		total += m.Weight
	}
	for i, m := range d.cfg.Members {
		if d.cfg.Hash == Squid && m.Weight*1000 < total {
			d.report.Fatalf(d.memberAt[i], "%s has less than a thousandth of the weight, which breaks Squid's ranking", m.addr())
		}
		if _, err := probeURL(d.cfg.HealthCheck, m); err != nil && d.cfg.HealthCheck != "" {
			d.report.Fatalf(d.at("healthcheck"), "healthcheck for %s: %v", m.addr(), err)
		}
	}
}

func (d *draft) array() *Array {
	a := &Array{
		cfg: d.cfg.withDefaults(), opts: d.opts, ranker: newRanker(&d.cfg),
		whitelist: newHostSet(d.cfg.Whitelist), blacklist: newHostSet(d.cfg.Blacklist),
	}
	var parents []nexthop.Parent
	for _, m := range a.cfg.Members {
		parents = append(parents, nexthop.Parent{Host: m.Host, Port: m.Port, Scheme: m.scheme()})
		a.members = append(a.members, member{
			Member: m, hop: nexthop.Hop{Addr: m.addr(), Scheme: m.scheme(), Proxy: true},
			name: hostname.Canonical(m.Host), id: m.id(), self: d.opts.Self.Is(m.Host, m.Port),
		})
	}
	opts := d.opts
	opts.Self = hoststatus.Self{} // the ranking is the same on every host
	cfg := nexthop.Config{Name: poolName, Source: d.file, Groups: [][]nexthop.Parent{parents}, Ranker: a.ranker, IgnoreSelfDetect: true}
	if pools := poolconf.Build(d.report, []nexthop.Config{cfg}, opts); pools != nil {
		a.pool = pools[0]
	}
	return a
}

// warn notes what is doubtful about the array as a whole.
func (d *draft) warn(a *Array) {
	d.warnOfNames()
	d.warnOfSelf(a)
	d.warnOfValues(&a.cfg)
	d.warnOfReplicas(&a.cfg)
	d.warnOfForwardPort(a)
}

// unportable notes a difference from the plugin, unless the hash rules it out.
func (d *draft) unportable(pos diag.Position, format string, args ...any) {
	if d.cfg.Hash == ATS {
		d.report.Warnf(pos, diag.Unportable, format, args...)
	}
}

func (d *draft) warnOfNames() {
	firstNamed := map[string]Member{}
	for i, m := range d.cfg.Members {
		name := d.cfg.Hash.nameOf(m)
		switch first, taken := firstNamed[name]; {
		case !taken:
			firstNamed[name] = m
		case d.cfg.Hash == Squid:
			d.report.Warnf(d.memberAt[i], diag.Caution, "Squid cannot share this array: %s and %s have one host name", first.addr(), m.addr())
		default:
			d.report.Warnf(d.memberAt[i], diag.RingCollision,
				"%s and %s begin with the same 63 bytes, so one takes the other's share", first.addr(), m.addr())
		}
	}
}

func (d *draft) warnOfSelf(a *Array) {
	found := false
	for i, m := range a.members {
		if m.self && found {
			d.report.Warnf(d.memberAt[i], diag.Caution, "%s is a second member that matches this host; name this host with its port", m.addr())
		}
		found = found || m.self
	}
	if !found && len(d.opts.Self.Names) > 0 {
		d.report.Warnf(d.file, diag.Caution, "this host (%s) is not a member, so it owns nothing", d.opts.Self)
	}
}

func (d *draft) warnOfValues(cfg *Config) {
	if cfg.HealthCheck == "" {
		d.report.Warnf(d.at("healthcheck"), diag.Caution, "there is no healthcheck, so a member forwards nothing")
	}
	if d.cfg.HealthTimeout > cfg.HealthTimeout {
		d.report.Warnf(d.at("hctimeout"), diag.Caution, "hctimeout is cut to %s, to fit within healthfreq", cfg.HealthTimeout)
	}
	if len(cfg.Whitelist) > 0 && len(cfg.Blacklist) > 0 {
		d.report.Warnf(d.at("blacklist"), diag.NoEffect, "the blacklist has no effect beside a whitelist")
	}
}

func (d *draft) warnOfReplicas(cfg *Config) {
	groups := map[int]bool{}
	for _, m := range cfg.Members {
		groups[m.Group] = true
	}
	pos := d.at("replicationfactor")
	if len(groups) > cfg.Replicas {
		d.unportable(pos, "ATS refuses more groups (%d) than replicationfactor (%d)", len(groups), cfg.Replicas)
	}
	if cfg.Replicas > len(cfg.Members) {
		d.report.Warnf(pos, diag.Caution, "replicationfactor is more than the number of members, %d", len(cfg.Members))
	}
}

func (d *draft) warnOfForwardPort(a *Array) {
	const effect = "so an owner ignores the origin that it is sent and remaps the request again"
	port := a.cfg.ForwardPort
	onPort := func(m member) bool { return m.Port == port }
	selfOffPort := func(m member) bool { return m.self && m.Port != port }
	switch {
	case a.cfg.Mode != PostRemap:
	case port == 0:
		d.report.Warnf(d.at("mode"), diag.Caution, "post-remap has no allowfwdport, %s", effect)
	case !slices.ContainsFunc(a.members, onPort), slices.ContainsFunc(a.members, selfOffPort):
		d.report.Warnf(d.at("allowfwdport"), diag.Caution, "allowfwdport is not the port that members forward to, %s", effect)
	}
}
