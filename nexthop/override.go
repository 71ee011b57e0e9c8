package nexthop

import "time"

// An Override holds settings that differ from a pool's own for some requests.
// ATS's conf_remap plugin does the same for the requests of one remap rule.
type Override struct {
	// These replace the [Options] of the same names. A zero field means the
	// default, and not the pool's own value.
	FailThreshold   int
	RetryTime       time.Duration
	MaxSentFailures int
	CountTimeouts   bool
	NoMarkdown      bool

	NoDirect bool // never go direct, whatever Config.GoDirect says

	// ConnectTimeout, if positive, replaces the [Transport]'s, although that
	// still limits the lookup of a name.
	ConnectTimeout time.Duration
}

// With returns a copy of p that has the override's settings. The two share their
// name, markdowns, rings and the position of Strict and Latched, so it is cheap
// enough to call for each request.
func (p *Pool) With(o Override) *Pool {
	if p == nil || p.plan == nil {
		return p
	}
	pl, opts := *p.plan, *p.plan.opts
	opts.FailThreshold, opts.RetryTime, opts.MaxSentFailures = o.FailThreshold, o.RetryTime, o.MaxSentFailures
	opts.CountTimeouts, opts.NoMarkdown = o.CountTimeouts, o.NoMarkdown
	pl.opts, pl.goDirect = opts.withDefaults(), pl.goDirect && !o.NoDirect
	pl.connectTimeout = max(o.ConnectTimeout, 0)
	return &Pool{&pl, p.own}
}

// Policy returns the pool's policy, and what it hashes if it hashes anything.
func (p *Pool) Policy() (Policy, Hash) {
	if p == nil || p.plan == nil {
		return FirstLive, Hash{}
	}
	return p.plan.policy, p.plan.hash
}

// HasOrigins reports whether the pool has parents that are origin servers, and
// not proxies. See Config.Origins.
func (p *Pool) HasOrigins() bool {
	return p != nil && p.plan != nil && len(p.plan.members) > 0 && !p.plan.members[0].hop.Proxy
}

// MayGoDirect reports whether the pool's routes end with the origin itself.
func (p *Pool) MayGoDirect() bool { return p != nil && p.plan != nil && p.plan.goDirect }
