// Package poolconf holds what parent.config and strategies.yaml have in common
// as they are turned into pools.
package poolconf

import (
	"errors"
	"fmt"
	"strconv"
	"strings"

	"github.com/cachetier/cachetier/diag"
	"github.com/cachetier/cachetier/internal/conftext"
	"github.com/cachetier/cachetier/internal/limit"
	"github.com/cachetier/cachetier/nexthop"
)

// Build builds the pools, adding their errors and warnings to the report. The
// pool of a bad config is nil. It returns nil if the load has to stop.
func Build(report *conftext.Report, cfgs []nexthop.Config, opts nexthop.Options) []*nexthop.Pool {
	if report.Stopped() {
		return nil
	}
	pools, err := nexthop.NewPools(cfgs, opts)
	if failure := (*diag.Error)(nil); errors.As(err, &failure) {
		for i, p := range failure.Errors {
			if pools == nil && i == len(failure.Errors)-1 {
				report.Fatalf(p.Position, "%s", p.Message)
			} else {
				report.Errorf(p.Position, "%s", p.Message)
			}
		}
	}
	for _, pool := range pools {
		if pool == nil {
			continue
		}
		for _, w := range pool.Warnings() {
			report.Warnf(w.Position, w.Kind, "%s", w.Message)
		}
	}
	return pools
}

// Weight reads a parent's weight, as [nexthop.Parent] wants it.
func Weight(s string) (float64, error) {
	w, err := strconv.ParseFloat(s, 32) // ATS rounds the text straight to 32 bits
	if err != nil || !(0 <= w && w <= limit.Weight) || strings.ContainsAny(s, "xX_") {
		return 0, fmt.Errorf("the weight %s is not a number from 0 to %d", conftext.Quote(s), limit.Weight)
	}
	if w == 0 {
		return -1, nil
	}
	return w, nil
}

// HashKeys returns the keys that tune the hash, which both formats share.
func HashKeys() []string {
	return []string{"hash_algorithm", "hash_seed0", "hash_seed1", "hash_replicas"}
}

// SetHash applies one of HashKeys.
func SetHash(h *nexthop.Hash, key, value string) (err error) {
	switch key {
	case "hash_algorithm":
		h.SipHash13, err = conftext.Keyword(value, map[string]bool{"siphash24": false, "siphash13": true})
	case "hash_seed0":
		h.Seed0, err = seed(value)
	case "hash_seed1":
		h.Seed1, err = seed(value)
	case "hash_replicas":
		h.Replicas, err = conftext.Int(value, 1, limit.Replicas)
	}
	return err
}

func seed(s string) (uint64, error) {
	digits, base := s, 10
	if hex, ok := strings.CutPrefix(strings.ToLower(s), "0x"); ok {
		digits, base = hex, 16
	}
	n, err := strconv.ParseUint(digits, base, 64)
	if err != nil {
		return 0, fmt.Errorf("%s is not an unsigned 64-bit number", conftext.Quote(s))
	}
	return n, nil
}

// Hashes reports whether the policy reads the hash settings.
func Hashes(p nexthop.Policy) bool { return p == nexthop.ConsistentHash || p == nexthop.JumpHash }

// WarnOfPolicy warns of what the config's policy ignores in its parents, and
// of a policy that ATS lacks.
func WarnOfPolicy(report *conftext.Report, cfg *nexthop.Config) {
	if cfg.Policy == nexthop.JumpHash {
		report.Warnf(cfg.Source, diag.Unportable, "ATS has no jump_hash, and would drop this")
	}
	if cfg.Policy == nexthop.ConsistentHash {
		return
	}
	for _, group := range cfg.Groups {
		for _, p := range group {
			// Generators give every parent one weight, which misleads nobody.
			if weight(p) != weight(group[0]) || p.Weight < 0 || p.HashName != "" {
				report.Warnf(cfg.Source, diag.NoEffect, "weights and hash names have no effect without consistent_hash")
				return
			}
		}
	}
}

func weight(p nexthop.Parent) float64 {
	if p.Weight == 0 {
		return 1
	}
	return p.Weight
}
