package carp

import (
	"slices"

	"github.com/cachetier/cachetier/diag"
)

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
