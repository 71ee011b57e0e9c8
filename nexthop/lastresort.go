package nexthop

import (
	"slices"

	"github.com/cachetier/cachetier/hoststatus"
)

// AllowLastResort lets the route go on to its marked-down parents when it has no
// other hop left, as a [Transport]'s routes do. Call it before Next. It does
// nothing if [Options.NoLastResort] is set.
//
// Those hops have LastResort set, and any response other than a markdown code
// restores the parent. A parent whose host status is down is never tried, and a
// simple-retry code does not lead to a last resort.
//
// The parents may all be dead, so share one connect timeout among their
// attempts.
func (r *Route) AllowLastResort() {
	r.mayResort = r.health != nil && !r.pool.plan.opts.NoLastResort
}

// A resort is a marked-down parent that may be tried as a last resort. Peer says
// that it is one of a peering ring's peers.
type resort struct {
	id   memberID
	peer bool
}

// allParentsDown reports whether a route that has not begun should go straight
// to the last resort, skipping any probes that are due. The last resort tries
// all the parents within one connect timeout, whereas a probe could take that
// long by itself.
func (r *Route) allParentsDown(view *hoststatus.View) bool {
	pl := r.pool.plan
	if !r.mayResort || r.current != nowhere || pl.goDirect {
		return false
	}
	for i := range pl.members {
		if m := &pl.members[i]; !view.HasMarkdown(m.key) && pl.statusOf(m, view) == 0 {
			return false
		}
	}
	return true
}

// advanceToLastResort is advance for a route whose own order has ended.
func (r *Route) advanceToLastResort(view *hoststatus.View) bool {
	if r.past == nil {
		r.past = newHistory(r.pool.plan)
	}
	if !r.resorting {
		r.resorting, r.stage, r.past.resorts = true, finished, r.listResorts(view)
	}
	pl := r.pool.plan
	for len(r.past.resorts) > 0 {
		next := r.past.resorts[0]
		if r.past.resorts = r.past.resorts[1:]; pl.statusOf(&pl.members[next.id], view) == 0 {
			r.current, r.peer = next.id, next.peer
			return true
		}
	}
	return false
}

// listResorts returns the parents that only a markdown has kept out of the route.
func (r *Route) listResorts(view *hoststatus.View) []resort {
	const (
		maxOrdered = 64 // each step of a route reads the health of every parent
		maxResorts = 256
	)
	pl := r.pool.plan
	var left memberSet
	count := 0
	for i := range pl.members {
		if id := memberID(i); !r.past.has(id) && pl.statusOf(&pl.members[i], view) == 0 {
			left.add(id)
			count++
		}
	}
	if count == 0 {
		return nil
	}

	var list []resort
	walk, unmarked := *r, r.health.View("") // no pool has that name
	walk.cursor = cursor{begun: true, current: nowhere}
	steps := 0
	for ; steps < maxOrdered && walk.advanceInOrder(&unmarked) && walk.current != direct; steps++ {
		if left.has(walk.current) {
			list = append(list, resort{walk.current, walk.peer})
		}
	}
	if steps == maxOrdered {
		walk.markTaken()
		for i := range pl.members {
			id := memberID(i)
			isPeer := pl.mode == PeeringRing && slices.Contains(pl.groups[0].list, id)
			if left.has(id) && !walk.past.has(id) && !isPeer && view.HasMarkdown(pl.members[i].key) {
				list = append(list, resort{id: id})
			}
		}
	}
	slices.SortStableFunc(list, func(a, b resort) int {
		return view.LastResortTurn(pl.members[a.id].key).Compare(view.LastResortTurn(pl.members[b.id].key))
	})
	return list[:min(len(list), maxResorts)]
}

// resorts returns the current hop, which is a last resort, and those after it.
func (r *Route) resorts() []resort {
	return append([]resort{{r.current, r.peer}}, r.past.resorts...)
}

// preferResort hands out the last resort at index i of resorts in place of the
// current hop, and reports whether its host status is still up.
func (r *Route) preferResort(i int) (hop Hop, up bool) {
	pl, list, view := r.pool.plan, r.resorts(), r.view()
	r.current, r.peer = list[i].id, list[i].peer
	r.past.resorts = slices.Delete(list, i, i+1)
	return r.hop(), pl.statusOf(&pl.members[r.current], &view) == 0
}

// untried reports whether a parent has not been tried as a last resort since it
// was marked down.
func (r *Route) untried(parent resort) bool {
	view := r.view()
	return view.LastResortTurn(r.pool.plan.members[parent.id].key).IsZero()
}

// claimResort records that the current hop has had its turn as a last resort,
// and takes the probe by which its answer can restore it.
func (r *Route) claimResort() {
	view := r.view()
	r.probe = view.ClaimLastResort(r.pool.plan.members[r.current].key)
}

// mayProbe reports whether the route may probe m, whose probe is due. A route
// with a last resort makes one probe at most, and leaves the rest to that. Only
// such a route makes early probes, and only with a request that is safe to repeat.
func (r *Route) mayProbe(m *member, view *hoststatus.View) bool {
	if r.mayResort && r.probed {
		return false
	}
	return r.mayResort && r.repeat == safeToRepeat || !view.Hastened(m.key)
}

// probingEarly reports whether the current hop is an early probe, with an
// ordinary hop behind it.
func (r *Route) probingEarly() bool {
	if r.probe == (hoststatus.Probe{}) || r.resorting {
		return false
	}
	view := r.view()
	next, ok := r.Peek()
	return ok && !next.LastResort && view.Hastened(r.pool.plan.members[r.current].key)
}

// markedDown returns the parents of the pool that are marked down, and whose host
// status is up.
func (a hopHealth) markedDown() (members []*member) {
	pl, view := a.pool.plan, a.health.View(a.pool.own.name)
	for i := range pl.members {
		if m := &pl.members[i]; view.HasMarkdown(m.key) && pl.statusOf(m, &view) == 0 {
			members = append(members, m)
		}
	}
	return members
}

// hastenAll brings forward the probes of all the marked-down parents, after a
// last resort has restored one. The others have probably come back too, and that
// one should not carry their load for minutes.
func (a hopHealth) hastenAll() {
	for _, m := range a.markedDown() {
		a.health.Hasten(a.pool.own.name, m.key)
	}
}
