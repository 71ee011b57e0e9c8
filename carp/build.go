package carp

import (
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
