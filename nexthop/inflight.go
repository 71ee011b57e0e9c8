package nexthop

import (
	"sync/atomic"

	"github.com/cachetier/cachetier/hoststatus"
	"github.com/cachetier/cachetier/internal/overload"
)

// An InFlight is one attempt that counts toward its parent's load until End is
// called. It may outlive its Route. The zero InFlight counts nothing. Store it
// with whatever will see the attempt end, such as the response's body, and do
// not copy it after that.
type InFlight struct {
	load  *overload.Load
	ended atomic.Bool
}

// Track counts the hop that Next last handed out as a request in flight to that
// parent. Call it straight after Next, and call End on the result when the
// attempt has failed, its response body is closed or its tunnel has ended.
//
// A [Transport] does this for you. A loop that never calls Track adds nothing
// to any parent's load. A direct hop and a hop from [NewRoute] are not counted.
func (r *Route) Track() InFlight {
	if r.health == nil || !r.begun || r.current < 0 || r.stage == finished && !r.resorting {
		return InFlight{}
	}
	load := r.pool.plan.loadsIn(r.health).byMember[r.current]
	load.Add(1)
	return InFlight{load: load}
}

// End says that the request is no longer in flight. It may be called from any
// goroutine, and calls after the first do nothing.
func (f *InFlight) End() {
	if f != nil && f.load != nil && !f.ended.Swap(true) {
		f.load.Add(-1)
	}
}

// memberLoads are the counters that one table has for a layout's members.
type memberLoads struct {
	table      *hoststatus.Table
	byMember   []*overload.Load
	byGroup    [][]*overload.Load // of each group's weighted
	byPosition [][]weightedLoad   // of each group's list, if its load is bounded
}

// loadsIn returns each member's counter. They are looked up on first use, since
// the table may come with the request, and kept until another table does.
func (l *layout) loadsIn(table *hoststatus.Table) *memberLoads {
	if known := l.loads.Load(); known != nil && known.table == table {
		return known
	}
	loads := &memberLoads{table, make([]*overload.Load, len(l.members)), make([][]*overload.Load, len(l.groups)), make([][]weightedLoad, len(l.groups))}
	for i := range l.members {
		loads.byMember[i] = overload.Of(table).Loads.Of(l.members[i].key)
	}
	for i := range l.groups {
		if l.groups[i].weighted == nil {
			continue
		}
		for _, id := range l.groups[i].list {
			s := weightedLoad{load: loads.byMember[id]}
			if m := &l.members[id]; int(m.group) == i {
				s.weight = float64(m.weight)
			}
			loads.byPosition[i] = append(loads.byPosition[i], s)
		}
		for _, id := range l.groups[i].weighted {
			loads.byGroup[i] = append(loads.byGroup[i], loads.byMember[id])
		}
	}
	l.loads.Store(loads)
	return loads
}
