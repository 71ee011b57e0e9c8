// Package poolconf holds what parent.config and strategies.yaml have in common
// as they are turned into pools.
package poolconf

import (
	"errors"
	"fmt"
	"slices"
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

// SetHash applies one of HashKeys, found at pos. Numbers are decimal.
func SetHash(report *conftext.Report, pos diag.Position, h *nexthop.Hash, key, value string) (err error) {
	readAs := func(meaning, why string) {
		report.Warnf(pos, diag.Caution, "%s: %s is read as %s, as in ATS, %s", key, conftext.Quote(value), meaning, why)
	}
	switch key {
	case "hash_algorithm":
		h.SipHash13, err = conftext.Keyword(value, map[string]bool{"siphash24": false, "siphash13": true})
		if h.SipHash13 && value != "siphash13" { // ATS oddity
			h.SipHash13 = false
			readAs("siphash24", "which knows the name only in lower case")
		}
	case "hash_seed0", "hash_seed1":
		var seed uint64
		if digits, hex := strings.CutPrefix(strings.ToLower(value), "0x"); hex && digits != "" && strings.Trim(digits, "0123456789abcdef") == "" {
			readAs("0", "which stops at the x") // ATS oddity
		} else if seed, err = strconv.ParseUint(value, 10, 64); err != nil {
			return fmt.Errorf("%s is not an unsigned 64-bit number", conftext.Quote(value))
		}
		if key == "hash_seed0" {
			h.Seed0 = seed
		} else {
			h.Seed1 = seed
		}
	case "hash_replicas":
		if h.Replicas, err = conftext.Int(value, 0, limit.Replicas); err == nil && h.Replicas == 0 {
			report.Warnf(pos, diag.Caution, "%s: 0 is read as the default, 1024", key)
		}
	}
	return err
}

// NewInATS10 reports whether a key of either format is unknown to version 9.
func NewInATS10(key string) bool {
	return key == "host_override" || key == "use_pristine" || key == "hash_url" || slices.Contains(HashKeys(), key)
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
