package nexthop

// A Cause says why a route has no usable hop, apart from any last resort. The
// zero Cause means that it does have one. More causes may be added.
type Cause uint8

// The causes.
const (
	NoStrategy      Cause = iota + 1 // the strategy returned the zero Route
	UnknownStrategy                  // Request.Strategy names no strategy of the set
	UnnamedStrategy                  // Request.Strategy is empty, as when a context has been lost
	NoParents                        // the pool has no parent but this host, and may not go direct
	AllDown                          // every parent's host status is down
	AllMarkedDown                    // every parent whose host status is up is marked down
)

// String returns the cause in a few words.
func (c Cause) String() string {
	return nameOf(c, "none", "no strategy takes the request", "unknown strategy", "the request names no strategy",
		"no parent to use", "every parent is down", "every parent that is up is marked down")
}

// NoRoute returns a route that has no hops and reports the given cause. It is
// for a Strategy of your own.
func NoRoute(cause Cause) Route { return Route{cause: cause} }

// Cause returns why the route has no first hop, or only a last resort. Once Next
// has been called, the answer describes the time of that first call.
func (r Route) Cause() Cause {
	switch {
	case r.pool == nil:
		return max(r.cause, NoStrategy)
	case !r.begun:
		if hop, ok := r.Peek(); !ok || hop.LastResort {
			return r.findCause()
		}
	}
	return r.cause
}

func (r *Route) findCause() Cause {
	pl, view := r.pool.plan, r.view()
	if r.health == nil || !pl.hasUsableMember() {
		return NoParents
	}
	for i := range pl.members {
		if m := &pl.members[i]; view.HasMarkdown(m.key) && pl.statusOf(m, &view) == 0 {
			return AllMarkedDown
		}
	}
	return AllDown
}
