package nexthop_test

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/cachetier/cachetier/internal/fakenet"
	"github.com/cachetier/cachetier/nexthop"
)

// A timeline records when each parent last changed, and what to.
type timeline struct {
	mu      sync.Mutex
	faults  []fakenet.Fault
	changed []time.Time
}

// healthySince reports whether parent i has been healthy from then until now.
func (l *timeline) healthySince(i int, then time.Time) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.faults[i] == fakenet.None && l.changed[i].Before(then)
}

func (l *timeline) anyHealthySince(then time.Time) bool {
	for i := range len(l.faults) {
		if l.healthySince(i, then) {
			return true
		}
	}
	return false
}

func (l *timeline) settledSince(then time.Time) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return !slices.ContainsFunc(l.changed, then.Before)
}

// Parents and the resolver fail and return at random, while clients give up at random.
func TestSimulatedOutages(t *testing.T) {
	var restored, late, owed atomic.Int32
	for seed := range uint64(9) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				s := newSimulation(t, seed)
				s.run(15 * time.Minute)
				restored.Add(s.restored.Load())
				late.Add(s.late.Load())
				owed.Add(s.owed.Load())
			})
		})
	}
	assert.NotZero(t, restored.Load(), "some last resort worked")
	assert.NotZero(t, late.Load(), "some dial failed after its caller had left")
	assert.Greater(t, owed.Load(), int32(1000), "many requests were owed an answer")
}

type simulation struct {
	*tier
	random   *rand.Rand
	timeline timeline

	restored, late, owed atomic.Int32
}

func newSimulation(t *testing.T, seed uint64) *simulation {
	const parents = 3
	s := &simulation{
		tier:     newTier(t, parents, nexthop.Config{Policy: []nexthop.Policy{nexthop.FirstLive, nexthop.ConsistentHash, nexthop.Strict}[seed%3]}, nexthop.Options{}),
		random:   rand.New(rand.NewPCG(seed, 0)),
		timeline: timeline{faults: make([]fakenet.Fault, parents), changed: make([]time.Time, parents)},
	}
	s.Trace = &nexthop.Trace{
		Done:        s.checkBlame,
		LateFailure: func(ctx context.Context, a nexthop.Attempt) { s.late.Add(1); s.checkBlame(ctx, a) },
		Restore: func(_ context.Context, a nexthop.Attempt) {
			if a.Hop.LastResort {
				s.restored.Add(1)
			}
		},
	}
	// A name that has never resolved cannot be reached while the resolver is down.
	for i := range parents {
		hop := nexthop.Hop{Addr: fmt.Sprintf("p%d:80", i)}
		_, err := s.ask(nexthop.WithStrategy(t.Context(), only(hop)), "GET", "/")
		assert.NoError(t, err)
	}
	return s
}

type only nexthop.Hop

func (h only) Route(req nexthop.Request) nexthop.Route { return nexthop.NewRoute(req, nexthop.Hop(h)) }

// checkBlame holds that no failure counts against a healthy parent, so that it is
// never marked down. A dial may have begun one connect timeout before its attempt.
func (s *simulation) checkBlame(_ context.Context, a nexthop.Attempt) {
	if a.Decision.Failure && a.Outcome != nexthop.Timeout {
		parent := int(a.Hop.Addr[1] - '0')
		assert.False(s.t, s.timeline.healthySince(parent, time.Now().Add(-a.Elapsed-10*time.Second)), "%v was blamed for %v", a.Hop, a.Err)
	}
}

func (s *simulation) run(length time.Duration) {
	var clients sync.WaitGroup
	defer clients.Wait()
	for i, end := 0, time.Now().Add(length); time.Now().Before(end); i++ {
		time.Sleep(time.Duration(s.random.IntN(1000)) * time.Millisecond)
		switch s.random.IntN(200) {
		case 0, 1, 2:
			s.setFault(s.random.IntN(s.size), fakenet.Fault(s.random.IntN(4)))
		case 3:
			for parent := range s.size {
				s.setFault(parent, fakenet.Fault(1+s.random.IntN(3)))
			}
		case 4, 5:
			s.setFault(s.random.IntN(s.size), fakenet.None)
		case 6, 7:
			s.network.SetFault(fakenet.Resolver, fakenet.Fault(s.random.IntN(3)))
		}
		method, patience := []string{"GET", "POST"}[s.random.IntN(2)], time.Hour
		if s.random.IntN(3) == 0 {
			patience = time.Duration(s.random.IntN(3000)) * time.Millisecond
		}
		target := fmt.Sprintf("/%d?%dms", i, s.random.IntN(1500))
		clients.Go(func() { s.request(method, target, patience) })
	}
}

func (s *simulation) setFault(parent int, f fakenet.Fault) {
	s.timeline.mu.Lock()
	defer s.timeline.mu.Unlock()
	if s.timeline.faults[parent] != f {
		s.timeline.faults[parent], s.timeline.changed[parent] = f, time.Now()
		s.network.SetFault(addrOfParent(parent), f)
	}
}

// request holds that once a parent has been reachable for two seconds, a request
// fails only if another parent took it and lost it. Once nothing has changed for a
// minute, which is time to find that out, a GET does not fail at all.
func (s *simulation) request(method, target string, patience time.Duration) {
	ctx, cancel := context.WithTimeout(s.t.Context(), patience)
	defer cancel()
	began := time.Now()
	_, err := s.ask(ctx, method, target)
	if ctx.Err() != nil || !s.timeline.anyHealthySince(began.Add(-2*time.Second)) {
		return
	}
	s.owed.Add(1)
	failure, failed := errors.AsType[*nexthop.Error](err)
	if !failed {
		return // or its response broke off, as its parent failed
	}
	lost := slices.ContainsFunc(failure.Attempts, func(a nexthop.Attempt) bool { return a.Outcome != nexthop.NoConnection })
	if !lost || method == "GET" && s.timeline.settledSince(began.Add(-time.Minute)) {
		s.t.Errorf("%s %s failed: %v", method, target, err)
	}
}
