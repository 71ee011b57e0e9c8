package nexthop

import (
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/cachetier/cachetier/internal/upstream"
)

const (
	// headStart is how long the other parents get to connect once one has. It
	// counts from the start of the search.
	headStart = 250 * time.Millisecond

	// briefWait is how long a request waits for a marked-down parent when it has
	// an alternative: another parent, or a response that it already has.
	briefWait = time.Second

	// maxCutShort is how often a request may be sent to a parent that then gets
	// only briefWait to answer. A slow origin would be asked each time.
	maxCutShort = 2
)

// attemptLimits are the bounds of one attempt.
type attemptLimits struct {
	connect, header time.Duration
	unreachable     *upstream.Failure // set if the hop is not to be contacted
}

// shorten lowers an attempt's limits, so that a parent that may still be dead
// cannot hold the request up. It lowers the limit for connecting. If header is
// set and the request could be repeated, it also lowers the limit for answering.
func (tx *transaction) shorten(l *attemptLimits, header bool) {
	wait := briefWait
	if deadline, ok := tx.request.Context().Deadline(); ok {
		wait = min(wait, time.Until(deadline)/4)
	}
	l.connect = min(l.connect, wait)
	if header && tx.route.repeat == safeToRepeat && tx.cutShort < maxCutShort {
		l.header = min(l.header, wait)
	}
}

// A search is one request's hunt for a marked-down parent that has recovered. It
// knocks on all of them at once, which means dialing only to see whether they
// accept. The silent ones thus cost one connect timeout in all, and cannot hide
// one that works.
type search struct {
	left    time.Duration // of the time for connecting
	brief   bool          // left has been cut, since there is a response to fall back on
	began   time.Time
	knocked time.Time // when last; zero if the parents are tried one by one

	mu       sync.Mutex
	answers  map[memberID]*upstream.Failure // the latest to each knock; nil for a parent that connected
	answered chan struct{}
}

var errWentDown = errors.New("its host status is now down")

// chooseResort replaces the last resort that the route has handed out with the
// best one to try, and narrows the limits of its attempt.
func (tx *transaction) chooseResort(l *attemptLimits) Hop {
	resorts := tx.route.resorts()
	if tx.search == nil {
		tx.search = &search{left: l.connect, began: time.Now()}
		if len(resorts) > 1 && !tx.transport.foreign() {
			tx.knock(resorts)
		}
	}
	s := tx.search
	if tx.answered && s.left > briefWait {
		s.left, s.brief = briefWait, true
	}
	index, others := 0, resorts[1:]
	if !s.knocked.IsZero() {
		index, others, l.unreachable = tx.awaitKnocks(resorts)
	}
	// The wait for an answer is cut short only if another parent has never been
	// tried. Otherwise a slow but healthy parent could lose every request to a
	// failing one.
	if l.connect = s.left; len(others) > 0 {
		tx.shorten(l, slices.ContainsFunc(others, tx.route.untried))
	}
	hop, up := tx.route.preferResort(index)
	switch {
	case !up:
		l.unreachable = &upstream.Failure{Kind: upstream.Queued, Unsent: true, Err: errWentDown}
	case l.unreachable != nil:
	case s.left <= 0:
		l.unreachable = &upstream.Failure{Kind: upstream.Queued, Unsent: true, Err: upstream.ErrConnectTimeout}
	default:
		tx.route.claimResort()
	}
	return hop
}

// knock dials each of the parents that has not connected yet.
func (tx *transaction) knock(resorts []resort) {
	s := tx.search
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.knocked = time.Now(); s.answers == nil {
		s.answers, s.answered = map[memberID]*upstream.Failure{}, make(chan struct{}, 1)
	}
	for _, r := range resorts {
		if s.connected(r.id) {
			continue
		}
		tx.transport.pool.Knock(tx.request.Context(), tx.route.pool.plan.members[r.id].hop.Addr, tx.dialTimeout(), func(f *upstream.Failure) {
			s.mu.Lock()
			defer s.mu.Unlock()
			if !s.connected(r.id) {
				s.answers[r.id] = f
			}
			select {
			case s.answered <- struct{}{}:
			default:
			}
		})
	}
}

func (s *search) connected(id memberID) bool {
	failure, answered := s.answers[id]
	return answered && failure == nil
}

// awaitKnocks returns the index of the parent to try now, and the others that have
// connected. If none can be reached, it returns the first and its failure.
func (tx *transaction) awaitKnocks(resorts []resort) (index int, others []resort, failure *upstream.Failure) {
	s := tx.search
	deadline := time.Now().Add(s.left)
	defer func() { s.left = time.Until(deadline) }()
	for {
		connected, pending, failure := s.tally(resorts)
		wait, patience := time.Until(deadline), headStart-time.Since(s.began)
		switch {
		case len(connected) > 0 && (!pending || patience <= 0 || wait <= headStart):
			return slices.Index(resorts, connected[0]), connected[1:], nil
		case len(connected) > 0:
			wait = min(wait-headStart, patience)
		case !pending, wait <= 0 && (s.brief || failure != nil):
			return 0, nil, failure
		case wait <= 0:
			return 0, nil, &upstream.Failure{Kind: upstream.Dial, Unsent: true, Err: upstream.ErrConnectTimeout}
		case time.Since(s.knocked) >= briefWait:
			tx.knock(resorts) // one that refused may have returned while another is silent
			continue
		default:
			wait = min(wait, briefWait-time.Since(s.knocked))
		}
		if _, ok := upstream.Await(tx.request, s.answered, time.After(wait)); !ok && upstream.Abandoned(tx.request) != nil {
			return 0, nil, &upstream.Failure{Kind: upstream.Queued, Unsent: true, Err: upstream.ErrConnectTimeout}
		}
	}
}

// tally returns the parents that have connected, whether any has yet to answer,
// and the failure of the first.
func (s *search) tally(resorts []resort) (connected []resort, pending bool, failure *upstream.Failure) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, r := range resorts {
		if _, answered := s.answers[r.id]; !answered {
			pending = true
		} else if s.connected(r.id) {
			connected = append(connected, r)
		}
	}
	return connected, pending, s.answers[resorts[0].id]
}

// hastenOthers is [hopHealth.hastenAll] for just the parents that connect or refuse
// at once, if that can be found out.
func (a *attempt) hastenOthers() {
	if a.transport.foreign() {
		a.hopHealth.hastenAll()
		return
	}
	health, scope := a.hopHealth.health, a.hopHealth.pool.own.name
	for _, m := range a.hopHealth.markedDown() {
		a.transport.pool.Knock(a.ctx.Context, m.hop.Addr, a.exchange.DialTimeout, func(f *upstream.Failure) {
			if f == nil || upstream.IsRefused(f.Err) {
				health.Hasten(scope, m.key)
			}
		})
	}
}

// hastenIfURLAtFault brings forward the probes of the parents that this request
// has marked down, if its final status is a markdown code too. The fault may
// then lie with that one URL.
func (tx *transaction) hastenIfURLAtFault(status int) {
	for _, a := range tx.markedByCode {
		if pl := a.pool.plan; !pl.opts.NoLastResort && slices.Contains(pl.retry.MarkdownCodes, status) {
			a.health.Hasten(a.pool.own.name, pl.members[a.member].key)
		}
	}
}
