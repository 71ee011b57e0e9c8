package nexthop

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"
	"time"

	"github.com/cachetier/cachetier/diag"
	"github.com/cachetier/cachetier/hoststatus"
	"github.com/cachetier/cachetier/internal/hostname"
	"github.com/cachetier/cachetier/internal/limit"
)

// NewPool builds the pool that cfg describes. It keeps no reference to cfg's
// slices. The error is a [*diag.Error].
func NewPool(cfg Config, opts Options) (*Pool, error) {
	pools, err := NewPools([]Config{cfg}, opts)
	if err != nil {
		return nil, err
	}
	return pools[0], nil
}

// NewPools builds many pools at once. They share a health table, and pools with
// the same parents share a ring.
//
// The error is a [*diag.Error] that lists every bad Config. The pools for those
// are nil, and the others can be used. The whole slice is nil if the Options are
// out of range, or if the pools need more than 100 million ring points or 5
// million parents, counting shared ones once.
func NewPools(cfgs []Config, opts Options) ([]*Pool, error) {
	if err := opts.check(); err != nil {
		return nil, &diag.Error{Errors: []diag.Problem{{Kind: diag.Invalid, Message: err.Error()}}}
	}
	b := newBuilder(opts)
	pools := make([]*Pool, len(cfgs))
	storage := make([]Pool, len(cfgs))
	var problems []diag.Problem
	for i := range cfgs {
		cfg := &cfgs[i]
		pl, err := b.plan(cfg)
		if err != nil {
			problems = append(problems, diag.Problem{Position: cfg.Source, Kind: diag.Invalid, Message: err.Error()})
			if errors.Is(err, errTooLarge) {
				return nil, &diag.Error{Errors: problems}
			}
			continue
		}
		storage[i] = Pool{pl, &identity{name: cfg.Name, source: cfg.Source, unnamed: cfg.Name == ""}}
		pools[i] = &storage[i]
		if cfg.Name == "" {
			pools[i].own.name = cmp.Or(strings.Join(pools[i].Parents(), ";"), "direct")
		}
	}
	b.rings.build()
	for _, d := range b.pending {
		d.finish()
	}
	if problems != nil {
		return pools, &diag.Error{Errors: problems}
	}
	return pools, nil
}

// A builder finds what the pools of one call can share.
type builder struct {
	opts      *Options
	ownHealth bool
	rings     ringSet
	lists     map[listKey]int // numbers the groups that have been checked
	layouts   map[layoutKey]*layout
	plans     map[planKey]*plan
	pending   []*layoutBuilder
	members   int // over all layouts
}

// A listKey identifies a group by its storage. The loaders reuse one slice for
// a repeated list, so a repeat costs nothing however long it is.
type listKey struct {
	first *Parent
	size  int
}

type layoutKey struct {
	lists   string
	ring    ringParams // zero unless the policy needs a ring
	self    string
	peering bool
	ranked  bool
	bounded bool
	usage   Hop // the flags of every hop
}

type planKey struct {
	traits
	layout *layout
	retry  string
}

func newBuilder(opts Options) *builder {
	b := &builder{
		opts:      opts.withDefaults(),
		ownHealth: opts.Health == nil,
		lists:     map[listKey]int{},
		layouts:   map[layoutKey]*layout{},
		plans:     map[planKey]*plan{},
	}
	if b.ownHealth {
		b.opts.Health = new(hoststatus.Table)
	}
	return b
}

func (o *Options) check() error {
	switch { // each test refuses NaN too
	case o.LoadFactor != 0 && !(1 <= o.LoadFactor && o.LoadFactor <= math.MaxFloat64):
		return errors.New("the load factor must be at least 1, or 0 for off")
	case !(0 <= o.RetryBudget && o.RetryBudget <= math.MaxFloat64):
		return errors.New("the retry budget must be a positive number, or 0 for off")
	case o.SlowStart < 0 || o.SlowStart > maxSlowStart:
		return errors.New("the slow start must be from 0 to 24 hours")
	}
	return nil
}

func (o Options) withDefaults() *Options {
	o.FailThreshold = cmp.Or(max(o.FailThreshold, 0), 10)
	o.RetryTime = cmp.Or(max(o.RetryTime, 0), 5*time.Minute)
	o.MaxSentFailures = cmp.Or(max(o.MaxSentFailures, 0), 3)
	return &o
}

func (b *builder) plan(cfg *Config) (*plan, error) {
	if err := cfg.check(); err != nil {
		return nil, err
	}
	l, err := b.layout(cfg)
	if err != nil {
		return nil, err
	}
	key := planKey{cfg.traits(), l, fmt.Sprint(cfg.Retry)}
	if pl := b.plans[key]; pl != nil && cfg.Ranker == nil {
		return pl, nil
	}
	pl := &plan{
		traits: key.traits, layout: l, ranker: cfg.Ranker,
		health: b.opts.Health, opts: b.opts, ownHealth: b.ownHealth, ats9: b.opts.ATS9,
		protected: b.opts.LoadFactor > 0 || b.opts.RetryBudget > 0 || b.opts.SlowStart > 0,
		retry: Retry{
			SimpleCodes:   slices.Clone(cfg.Retry.SimpleCodes),
			MarkdownCodes: slices.Clone(cfg.Retry.MarkdownCodes),
			MaxSimple:     cmp.Or(cfg.Retry.MaxSimple, 1),
			MaxMarkdown:   cmp.Or(cfg.Retry.MaxMarkdown, 1),
		},
	}
	if cfg.Ranker == nil {
		b.plans[key] = pl
	}
	return pl, nil
}

func (b *builder) layout(cfg *Config) (*layout, error) {
	var lists []int
	for _, parents := range cfg.Groups {
		id, err := b.listID(parents)
		if err != nil {
			return nil, err
		}
		lists = append(lists, id)
	}
	key := layoutKey{
		lists: fmt.Sprint(lists), self: fmt.Sprint(cfg.Self.Names, cfg.Self.Port), peering: cfg.RingMode == PeeringRing, ranked: cfg.Ranker != nil,
		bounded: b.opts.LoadFactor > 0 && cfg.traits().boundsLoad(),
		usage:   Hop{Proxy: !cfg.Origins, HostOverride: cfg.HostOverride, Pristine: cfg.Pristine},
	}
	if cfg.traits().policy == ConsistentHash {
		key.ring = ringParams{cfg.Hash.function(), cmp.Or(cfg.Hash.Replicas, 1024)}
	}
	if l := b.layouts[key]; l != nil {
		return l, nil
	}
	d, err := newLayoutBuilder(cfg, key, b.opts.Self, &b.rings)
	if err != nil {
		return nil, err
	}
	if b.members += len(d.members); b.members > limit.Members {
		return nil, fmt.Errorf("%w: its distinct sets of groups have more than the limit of %d parents", errTooLarge, limit.Members)
	}
	b.layouts[key] = d.layout
	b.pending = append(b.pending, d)
	return d.layout, nil
}

func (b *builder) listID(parents []Parent) (int, error) {
	if len(parents) == 0 || len(parents) > limit.GroupSize {
		return 0, fmt.Errorf("a group has %d parents; it needs from 1 to %d", len(parents), limit.GroupSize)
	}
	key := listKey{&parents[0], len(parents)}
	if id, ok := b.lists[key]; ok {
		return id, nil
	}
	for i := range parents {
		if err := parents[i].check(); err != nil {
			return 0, fmt.Errorf("parent %d of a group: %w", i+1, err)
		}
	}
	id := len(b.lists)
	b.lists[key] = id
	return id, nil
}

func (p *Parent) check() error {
	switch {
	case !hostname.Valid(p.Host):
		return errors.New("the host is not a name or an IP address")
	case p.Port == 0:
		return errors.New("no port")
	case !(p.Weight <= limit.Weight): // NaN too
		return fmt.Errorf("the weight must be at most %d", limit.Weight)
	case p.Scheme != "" && p.Scheme != "http" && p.Scheme != "https":
		return errors.New("the scheme must be http or https")
	}
	return nil
}

func (c *Config) check() error {
	parents := 0
	for _, g := range c.Groups {
		parents += len(g)
	}
	peering := c.RingMode == PeeringRing
	switch {
	case c.Policy > JumpHash, c.RingMode > SecondaryIfDown, c.Hash.Key > KeyURL, c.Hash.URL > SelectionURL:
		return errors.New("unknown policy, ring mode, hash key or hash URL")
	case len(c.Groups) > limit.Groups:
		return fmt.Errorf("%d groups; the limit is %d", len(c.Groups), limit.Groups)
	case parents > limit.PoolSize:
		return fmt.Errorf("%d parents over all groups; the limit is %d", parents, limit.PoolSize)
	case c.Hash.Replicas < 0 || c.Hash.Replicas > limit.Replicas:
		return fmt.Errorf("hash replicas must be from 1 to %d", limit.Replicas)
	case c.Ranker != nil && (len(c.Groups) != 1 || peering):
		return errors.New("a Ranker needs exactly one group, and no peering ring")
	case peering && !c.Policy.hashes():
		return errors.New("peering_ring needs the policy consistent_hash")
	case peering && len(c.Groups) != 2 && (len(c.Groups) != 1 || !c.GoDirect):
		return errors.New("peering_ring needs two groups, or one group and go_direct")
	case len(c.Self.Names) > 0 && !peering:
		return errors.New("self is only for a peering_ring")
	}
	return nil
}

func (c *Config) traits() traits {
	t := traits{
		policy: c.Policy, mode: c.RingMode, hash: c.Hash, goDirect: c.GoDirect,
		ignoreSelfDetect: c.IgnoreSelfDetect, noPeerCache: c.NoPeerCache,
	}
	if c.Ranker != nil {
		t.policy = FirstLive
	}
	if len(c.Groups) < 2 && t.mode != PeeringRing {
		t.mode = ExhaustRing // they all agree on one group
	}
	return t
}
