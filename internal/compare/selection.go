package main

import (
	"fmt"
	"math/rand/v2"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"
	"unsafe"

	"github.com/cespare/xxhash/v2"
	dchest "github.com/dchest/siphash"
	"github.com/dgryski/go-rendezvous"
	"github.com/golang/groupcache/consistenthash"

	"github.com/cachetier/cachetier/carp"
	"github.com/cachetier/cachetier/hoststatus"
	"github.com/cachetier/cachetier/internal/ring"
	"github.com/cachetier/cachetier/internal/siphash"
	"github.com/cachetier/cachetier/nexthop"
	"github.com/cachetier/cachetier/parentconfig"
	"github.com/cachetier/cachetier/strategy"
)

// A pass handles each of the paths. Its result only keeps the work from being
// optimized away.
type pass func(paths []string) int

type selection struct {
	paths  []string
	trials []*trial
	sink   atomic.Int64
}

// time adds a trial of nanoseconds a key, over the first so many keys.
func (s *selection) time(p pass, keys int) *trial {
	t := &trial{run: func() float64 {
		start := time.Now()
		s.sink.Add(int64(p(s.paths[:keys])))
		return float64(time.Since(start)) / float64(keys)
	}}
	s.trials = append(s.trials, t)
	return t
}

func (s *selection) add(p pass) *trial { return s.time(p, numKeys) }

// together adds a trial of nanoseconds a key for goroutines that all work for
// the same time, so that none waits for another to finish.
func (s *selection) together(p pass, goroutines int) *trial {
	const batch, period = 4096, 150 * time.Millisecond
	t := &trial{run: func() float64 {
		var (
			wg   sync.WaitGroup
			keys atomic.Int64
		)
		start := time.Now()
		for range goroutines {
			wg.Go(func() {
				for time.Since(start) < period {
					from := (keys.Add(batch) - batch) % numKeys
					s.sink.Add(int64(p(s.paths[from : from+batch])))
				}
			})
		}
		wg.Wait()
		return float64(time.Since(start)) / float64(keys.Load())
	}}
	s.trials = append(s.trials, t)
	return t
}

func (s *selection) allocations(p pass) float64 {
	const keys = 1000
	return testing.AllocsPerRun(5, func() { p(s.paths[:keys]) }) / keys
}

// hashAlone is the floor: SipHash-2-4 by the fastest package that we know, which
// has it in assembly. It reads each path in place, as the ring does.
func hashAlone(paths []string) (sum int) {
	for _, path := range paths {
		sum += int(dchest.Hash(0, 0, unsafe.Slice(unsafe.StringData(path), len(path))))
	}
	return sum
}

func ringLookup(hosts []string) pass {
	members := make([]ring.Member, len(hosts))
	for i, name := range hosts {
		members[i] = ring.Member{Name: name, Points: 1024}
	}
	r := ring.New(siphash.Key{}, members)
	return func(paths []string) (sum int) {
		for _, path := range paths {
			sum += r.Lookup(siphash.Key{}.Sum(path))
		}
		return sum
	}
}

func peerLookup(lookUp func(string) string) pass {
	return func(paths []string) (sum int) {
		for _, path := range paths {
			sum += len(lookUp(path))
		}
		return sum
	}
}

func groupcacheLookup(hosts []string) pass {
	m := consistenthash.New(1024, nil)
	m.Add(hosts...)
	return peerLookup(m.Get)
}

// decide is the whole decision: match, hash, health, first hop and report. Each
// request is for one of the sites at random, with a name of its own in memory.
func decide(s nexthop.Strategy, name string, sites int, wantHop bool) pass {
	r, hosts := rand.New(rand.NewPCG(2, 2)), make([]string, numKeys)
	for i := range hosts {
		hosts[i] = siteName(r.IntN(sites))
	}
	return func(paths []string) (sum int) {
		req := nexthop.Request{Method: "GET", URL: nexthop.URL{Scheme: "http"}, Strategy: name}
		for i, path := range paths {
			req.URL.Host, req.URL.Path = hosts[i], path
			route := s.Route(req)
			hop, ok := route.Next()
			if ok != wantHop || hop.Direct {
				check(fmt.Errorf("%s was routed to %q", req.URL, hop))
			}
			sum += len(hop.Addr) + len(route.Report(200).Reason)
		}
		return sum
	}
}

// decideInFlight is a decision that also counts its request, and keeps the latest
// so many in flight. If hot is set, every other request is for one path.
func decideInFlight(s nexthop.Strategy, inFlight int, hot bool) pass {
	r, hosts := rand.New(rand.NewPCG(2, 2)), make([]string, numKeys)
	for i := range hosts {
		hosts[i] = siteName(r.IntN(10))
	}
	window := make([]nexthop.InFlight, inFlight) // its size is a power of two
	return func(paths []string) (sum int) {
		req := nexthop.Request{Method: "GET", URL: nexthop.URL{Scheme: "http"}}
		for i, path := range paths {
			if hot && i%2 == 0 {
				path = paths[0]
			}
			req.URL.Host, req.URL.Path = hosts[i], path
			oldest := &window[i&(inFlight-1)]
			oldest.End()
			route := s.Route(req)
			hop, _ := route.Next()
			*oldest = route.Track()
			sum += len(hop.Addr) + len(route.Report(200).Reason)
		}
		return sum
	}
}

func rules(n int, hosts []string, table *hoststatus.Table) nexthop.Strategy {
	return rulesWith(n, hosts, nexthop.Options{Health: table})
}

func rulesWith(n int, hosts []string, opts nexthop.Options) nexthop.Strategy {
	return must(parentconfig.Loader{Options: opts}.Parse("parent.config", strings.NewReader(siteRules(n, hosts))))
}

// protections adds a trial for each protection from overload, and returns a
// function that prints them beside a plain decision.
func (s *selection) protections(t table, plain *trial) (report func()) {
	hosts, bounded := hostNames("mid", 64), nexthop.Options{LoadFactor: 1.25}
	var returned hoststatus.Table
	returned.Join("", hosts[0]+":80")
	cases := []struct {
		name  string
		pass  pass
		trial *trial
	}{
		{name: "counted, options off", pass: decideInFlight(rules(10, hosts, nil), 1024, false)},
		{name: "bounded load, idle", pass: decideInFlight(rulesWith(10, hosts, bounded), 1, false)},
		{name: "bounded load, 1,024 in flight", pass: decideInFlight(rulesWith(10, hosts, bounded), 1024, false)},
		{name: "bounded load, half on one key", pass: decideInFlight(rulesWith(10, hosts, bounded), 1024, true)},
		{name: "the same, with slow start on", pass: decideInFlight(rulesWith(10, hosts, nexthop.Options{LoadFactor: 1.25, SlowStart: time.Hour}), 1024, true)},
		{name: "retry budget", pass: decide(rulesWith(10, hosts, nexthop.Options{RetryBudget: 0.2}), "", 10, true)},
		{name: "slow start, all warm", pass: decide(rulesWith(10, hosts, nexthop.Options{SlowStart: time.Hour}), "", 10, true)},
		{name: "slow start, one of 64 cold", pass: decide(rulesWith(10, hosts, nexthop.Options{SlowStart: time.Hour, Health: &returned}), "", 10, true)},
	}
	for i := range cases {
		cases[i].trial = s.add(cases[i].pass)
	}
	return func() {
		allocations := 0.0
		for _, c := range cases {
			t.ratio(c.name+" / plain", "ns", c.trial.series, plain.series)
			allocations += s.allocations(c.pass)
		}
		t.row("allocations, all of these", "", allocations)
	}
}

func compareSelection(t table, rounds int) {
	s := &selection{paths: makePaths()}
	floor := s.add(hashAlone)
	ours, groupcache, highest := map[int]*trial{}, map[int]*trial{}, map[int]*trial{}
	for _, n := range []int{8, 64, 512} {
		hosts := hostNames("mid", n)
		ours[n], groupcache[n] = s.add(ringLookup(hosts)), s.add(groupcacheLookup(hosts))
		highest[n] = s.add(peerLookup(rendezvous.New(hosts, xxhash.Sum64String).Lookup))
	}

	hosts, hundred := hostNames("mid", 64), hostNames("mid", 100)
	byRules := decide(rules(10, hosts, nil), "", 10, true)
	bySet := decide(must(strategy.Parse("strategies.yaml", strings.NewReader(strategiesYAML(10, 64)))), "s3", 10, true)
	byArray := decide(must(carp.Parse("carp.config", strings.NewReader("[Servers]\n"+strings.Join(hosts[:16], "\n")))), "", 10, true)
	few, set, array := s.add(byRules), s.add(bySet), s.add(byArray)
	many := s.add(decide(rules(10_000, hosts, nil), "", 10_000, true))
	oneCore, twoCores, floorOnOne, floorOnTwo := s.together(byRules, 1), s.together(byRules, 2), s.together(hashAlone, 1), s.together(hashAlone, 2)

	var oneDown, statusDown, markedDown hoststatus.Table
	oneDown.SetDown(hosts[0], hoststatus.Manual, 0)
	failing := rules(1, hundred, &markedDown)
	for _, host := range hundred {
		statusDown.SetDown(host, hoststatus.Manual, 0)
		markedDown.Fail(failing.(nexthop.Inspector).Pools()[0].Name(), host+":80", 1, time.Hour)
	}
	degraded := s.add(decide(rules(10, hosts, &oneDown), "", 10, true))
	allDown := s.time(decide(rules(1, hundred, &statusDown), "", 1, false), numKeys/16)
	allMarked := s.time(decide(failing, "", 1, false), numKeys/16)

	reportProtections := s.protections(t, few)

	interleave(rounds, s.trials...)
	ratio := func(measure string, a, b *trial) { t.ratio(measure, "ns", a.series, b.series) }
	for _, n := range []int{8, 64, 512} {
		ratio(fmt.Sprintf("ring / floor, %d hosts", n), ours[n], floor)
		ratio(fmt.Sprintf("groupcache / ring, %d hosts", n), groupcache[n], ours[n])
		ratio(fmt.Sprintf("rendezvous / ring, %d hosts", n), highest[n], ours[n])
	}
	for _, f := range []struct {
		name  string
		trial *trial
		pass  pass
	}{{"parent.config", few, byRules}, {"strategies.yaml", set, bySet}} {
		ratio("decision / floor, "+f.name, f.trial, floor)
		ratio("groupcache / decision, "+f.name, groupcache[64], f.trial)
		t.row("allocations, "+f.name, "", s.allocations(f.pass))
	}
	ratio("10,000 rules / 10", many, few)
	ratio("one core / two, decision", oneCore, twoCores)
	ratio("one core / two, floor", floorOnOne, floorOnTwo)
	ratio("one of 64 down / none", degraded, few)
	ratio("100 with status down / none", allDown, few)
	ratio("100 marked down / none", allMarked, few)
	ratio("CARP decision / floor, 16 members", array, floor)
	t.row("allocations, CARP", "", s.allocations(byArray))
	reportProtections()
}
