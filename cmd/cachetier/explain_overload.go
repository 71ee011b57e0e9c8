package main

import (
	"errors"
	"flag"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/cachetier/cachetier/diag"
	"github.com/cachetier/cachetier/hoststatus"
	"github.com/cachetier/cachetier/internal/conftext"
	"github.com/cachetier/cachetier/internal/dryrun"
	"github.com/cachetier/cachetier/internal/hostname"
	"github.com/cachetier/cachetier/internal/overload"
	"github.com/cachetier/cachetier/nexthop"
)

// An overloadState is what explain supposes of a tier, having no live one to ask.
type overloadState struct {
	inFlight    map[string]int           // by host:port
	returned    map[string]time.Duration // how long ago, by host or host:port
	budgetSpent bool

	loads []*overload.Load // a table keeps only the counters that are held
}

func overloadStateFlags(flags *flag.FlagSet) *overloadState {
	s := &overloadState{inFlight: map[string]int{}, returned: map[string]time.Duration{}}
	flags.Func("in-flight", "suppose that a parent holds so many requests, as `host:port=number`; may be repeated", func(text string) (err error) {
		addr, number, _ := strings.Cut(text, "=")
		_, badAddr := nexthop.ParseParent(addr)
		addr, _ = hostname.Key(addr)
		if s.inFlight[addr], err = conftext.Int(number, 0, 1_000_000); err != nil || badAddr != nil {
			return errors.New("want host:port=number, such as p1.example.net:8080=40, with at most a million")
		}
		return nil
	})
	flags.Func("returned", "suppose that a host came up so long ago, as `host=duration`; may be repeated", func(text string) (err error) {
		host, ago, _ := strings.Cut(text, "=")
		_, _, badHost := hostname.Split(host)
		host, _ = hostname.Key(host)
		if s.returned[host], err = time.ParseDuration(ago); err != nil || badHost != nil || s.returned[host] < 0 {
			return errors.New("want host=duration, such as p1.example.net=30s")
		}
		return nil
	})
	flags.BoolVar(&s.budgetSpent, "budget-spent", false, "suppose that the retry budget is spent")
	return s
}

// table returns a health table in this state. Its clock stands still, so that the
// answer does not depend on how long the config takes to load.
func (s *overloadState) table(retryBudget float64) *hoststatus.Table {
	now := time.Now()
	table := &hoststatus.Table{Clock: func() time.Time { return now }}
	state := overload.Of(table)
	for addr, requests := range s.inFlight {
		load := state.Loads.Of(addr)
		load.Add(requests)
		s.loads = append(s.loads, load)
	}
	for host, ago := range s.returned {
		state.Returns.Add("", host, overload.CameUp, now.Add(-ago))
	}
	if s.budgetSpent {
		for range state.Budget.Left(retryBudget, now) {
			state.Budget.Spend(retryBudget, now)
		}
	}
	return table
}

// warnings lists the flags that can change nothing.
func (s *overloadState) warnings(path string, cfg config, opts nexthop.Options) (problems []diag.Problem) {
	warnIf := func(wrong bool, message string) {
		if wrong {
			problems = append(problems, diag.Problem{Position: diag.Position{File: path}, Message: message})
		}
	}
	for _, addr := range slices.Sorted(maps.Keys(s.inFlight)) {
		warnIf(!dryrun.HasParent(cfg, addr), "-in-flight "+addr+" names no parent")
	}
	for _, host := range slices.Sorted(maps.Keys(s.returned)) {
		warnIf(!dryrun.HasParent(cfg, host), "-returned "+host+" names no parent")
	}
	warnIf(len(s.inFlight) > 0 && opts.LoadFactor == 0, "-in-flight does nothing without -load-factor")
	warnIf(len(s.returned) > 0 && opts.SlowStart == 0, "-returned does nothing without -slow-start")
	warnIf(s.budgetSpent && opts.RetryBudget == 0, "-budget-spent does nothing without -retry-budget")
	return problems
}
