package nexthop

import (
	"time"

	"github.com/cachetier/cachetier/internal/upstream"
)

const (
	// headStart is how long a parent may take to connect before a later one that
	// has connected is used instead.
	headStart = 250 * time.Millisecond

	// briefWait is all the time that marked-down parents get when there is a
	// response to fall back on, or when they can only be tried one by one.
	briefWait = time.Second
)

// A search is one request's hunt for a marked-down parent that has returned. It
// knocks on all of them at once, so that those which are silent cost one connect
// timeout between them and hide no other.
type search struct {
	began, deadline time.Time
	answers         chan knockAnswer // nil if the parents are tried one by one
	answered        map[memberID]*upstream.Failure
}

type knockAnswer struct {
	id      memberID
	failure *upstream.Failure
}

// chooseResort replaces the last resort that the route has handed out with the
// best one to try, and says how long that may take to connect. If it is known
// that the hop cannot be reached, the failure is returned too.
func (tx *transaction) chooseResort() (Hop, time.Duration, *upstream.Failure) {
	t, resorts := tx.transport, tx.route.resorts()
	if tx.search == nil {
		limit := t.connectTimeout()
		if tx.answered {
			limit = min(limit, briefWait)
		}
		tx.search = &search{began: time.Now()}
		tx.search.deadline = tx.search.began.Add(limit)
		if len(resorts) == 1 {
			return tx.route.hop(), limit, nil
		}
		if !t.foreign() {
			tx.knock(resorts)
		}
	}
	s := tx.search
	if s.answers == nil {
		left := time.Until(s.deadline)
		if len(resorts) > 1 {
			left = min(left, briefWait)
		}
		return tx.route.hop(), left, nil
	}
	for {
		i, wait := s.pick(resorts)
		if i >= 0 {
			failure, answered := s.answered[resorts[i].id]
			if !answered && s.deadline.Sub(s.began) == t.connectTimeout() {
				failure = &upstream.Failure{Kind: upstream.Dial, Unsent: true, Err: upstream.ErrConnectTimeout}
			}
			return tx.route.preferResort(i), time.Until(s.deadline), failure
		}
		if answer, ok := upstream.Await(tx.request, s.answers, time.After(wait)); ok {
			s.answered[answer.id] = answer.failure
		} else if upstream.Abandoned(tx.request) != nil {
			return tx.route.hop(), 0, nil
		}
	}
}

func (tx *transaction) knock(resorts []resort) {
	s := tx.search
	s.answers, s.answered = make(chan knockAnswer, len(resorts)), map[memberID]*upstream.Failure{}
	for _, r := range resorts {
		tx.transport.pool.Knock(tx.request.Context(), tx.route.pool.plan.members[r.id].hop.Addr, func(f *upstream.Failure) {
			s.answers <- knockAnswer{r.id, f}
		})
	}
}

// pick returns the index of the parent to try now, or else -1 and how long to
// wait for more answers. Those that cannot be reached come last.
func (s *search) pick(resorts []resort) (index int, wait time.Duration) {
	pending, patience := false, time.Until(s.began.Add(headStart))
	for i, r := range resorts {
		switch failure, answered := s.answered[r.id]; {
		case !answered:
			pending = true
		case failure != nil:
		case pending && patience > 0:
			return -1, patience
		default:
			return i, 0
		}
	}
	if wait = time.Until(s.deadline); pending && wait > 0 {
		return -1, wait
	}
	return 0, 0
}

// hastenReachable is [Route.hastenOthers] for just the parents that connect or
// refuse at once. Probing a silent one would hold a request up.
func (tx *transaction) hastenReachable() {
	health, scope := tx.route.health, tx.route.pool.own.name
	for _, m := range tx.route.markedDown() {
		tx.transport.pool.Knock(tx.request.Context(), m.hop.Addr, func(f *upstream.Failure) {
			if f == nil || upstream.IsRefused(f.Err) {
				health.Hasten(scope, m.key)
			}
		})
	}
}
