package strategy

import (
	"cmp"
	"fmt"
	"slices"
	"strconv"

	"gopkg.in/yaml.v3"

	"github.com/cachetier/cachetier/diag"
	"github.com/cachetier/cachetier/hoststatus"
	"github.com/cachetier/cachetier/internal/conftext"
	"github.com/cachetier/cachetier/internal/hostname"
	"github.com/cachetier/cachetier/internal/limit"
	"github.com/cachetier/cachetier/nexthop"
)

// failover reads a strategy's failover map, and reports whether it is sound.
func (d *decoder) failover(s *draft, n *yaml.Node) bool {
	cfg, faults := &s.cfg, d.report.Faults()
	m := d.mapping(n, "failover", 0)
	ok := d.read(m, "failover", handlers{
		"ring_mode": d.orDefault(keyword(d, &cfg.RingMode, map[string]nexthop.RingMode{
			"exhaust_ring": nexthop.ExhaustRing, "alternate_ring": nexthop.AlternateRing, "peering_ring": nexthop.PeeringRing})),
		"max_simple_retries":      integer(d, &cfg.Retry.MaxSimple, asRetryLimit),
		"max_unavailable_retries": integer(d, &cfg.Retry.MaxMarkdown, asRetryLimit),
		"response_codes":          d.codes(&cfg.Retry.SimpleCodes),
		"markdown_codes":          d.codes(&cfg.Retry.MarkdownCodes),
		"self":                    d.optional(scalar(d, &cfg.Self, asSelf)),
		"health_check": d.eachScalar(func(e entry) error {
			var active bool
			err := d.orDefault(keyword(d, &active, map[string]bool{"passive": false, "active": true}))(e)
			s.active = s.active || active
			return err
		}),
	})
	d.warnOfMerge(m)
	if cfg.RingMode != nexthop.PeeringRing {
		d.idle(m, "without peering_ring", "self")
		cfg.Self = hoststatus.Self{}
	}
	if cfg.Retry.SimpleCodes == nil {
		d.idle(m, "without response_codes", "max_simple_retries")
	}
	if cfg.Retry.MarkdownCodes == nil {
		d.idle(m, "without markdown_codes", "max_unavailable_retries")
	}
	return ok && d.report.Faults() == faults
}

// warnOfMarkdownCodes warns of the markdown codes that can never count as a
// failure. A code counts only when it causes a retry of that kind.
func (d *decoder) warnOfMarkdownCodes(cfg *nexthop.Config, strategy *mapping) {
	retry := &cfg.Retry
	if len(retry.MarkdownCodes) == 0 {
		return
	}
	failover, _ := strategy.get("failover")
	e, _ := d.mapping(failover.value, "failover", 0).get("markdown_codes")
	if e.key == nil {
		return // the load has been stopped
	}
	if retry.MaxMarkdown < 0 {
		d.warnf(e.key, diag.NoEffect, "markdown_codes never count, because max_unavailable_retries is 0")
		return
	}
	attempts := 0
	for i, group := range cfg.Groups {
		if i == 0 && cfg.RingMode == nexthop.PeeringRing {
			group = group[:1] // a request asks only one peer
		}
		attempts += len(group)
	}
	for _, code := range retry.MarkdownCodes {
		if slices.Contains(retry.SimpleCodes, code) && cmp.Or(retry.MaxSimple, 1) >= attempts {
			d.warnf(e.key, diag.NoEffect, "markdown_codes: %d never counts: it is in response_codes too, and max_simple_retries covers every host", code)
		}
	}
}

func asSelf(s string) (hoststatus.Self, error) {
	host, port, err := hostname.Split(s)
	return hoststatus.Self{Names: []string{host}, Port: port}, err
}

// asRetryLimit reads a limit as [nexthop.Retry] wants it.
func asRetryLimit(s string) (int, error) {
	n, err := conftext.Int(s, 0, limit.Retries)
	return cmp.Or(n, -1), err
}

// eachScalar returns a handler that gives each item of a list to handle.
func (d *decoder) eachScalar(handle func(entry) error) func(entry) error {
	return func(e entry) error {
		if resolve(e.value).Kind == yaml.ScalarNode && !isNull(e.value) {
			d.warnf(e.key, diag.Unportable, "ATS reads %s only as a list", e.name)
			return handle(e)
		}
		items, err := d.list(e.value)
		for _, item := range items {
			if err := handle(entry{name: e.name, key: item, value: item}); err != nil {
				d.errorf(item, "%s: %v", e.name, err)
			}
		}
		return err
	}
}

func (d *decoder) codes(to *[]int) func(entry) error {
	return d.eachScalar(func(e entry) error {
		s, err := d.number(e)
		if err != nil {
			return err
		}
		code, err := strconv.Atoi(s)
		switch {
		case err != nil:
			return fmt.Errorf("%s is not a status code", conftext.Quote(s))
		case code < 301 || code > 598:
			d.warnf(e.key, diag.NoEffect, "%s: %d is ignored; codes run from 301 to 598", e.name, code)
		case !slices.Contains(*to, code):
			*to = append(*to, code)
		}
		return nil
	})
}
