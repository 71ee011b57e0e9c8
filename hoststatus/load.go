package hoststatus

import (
	"maps"
	"sync"
	"sync/atomic"
	"weak"
)

// A Load counts the requests in flight to one parent, from every scope. It is
// safe for concurrent use.
type Load struct{ n atomic.Int64 }

// Add changes the count: by 1 when a request starts, and by -1 when it ends.
func (l *Load) Add(delta int) { l.n.Add(int64(delta)) }

// Count returns the number of requests in flight.
func (l *Load) Count() int { return int(l.n.Load()) }

// A loadSet holds its counters weakly, so that a parent is forgotten once no
// pool and no request refers to it, however often the members change.
type loadSet struct {
	mu      sync.Mutex
	byAddr  map[string]weak.Pointer[Load]
	sweepAt int // the size at which to drop forgotten parents
}

// Load returns the counter of the parent at addr, which is a host:port. It
// takes a lock, so keep the result. The table forgets a counter that nobody
// keeps.
func (t *Table) Load(addr string) *Load {
	addr, _ = statusKey(addr)
	s := &t.loads
	s.mu.Lock()
	defer s.mu.Unlock()
	if l := s.byAddr[addr].Value(); l != nil {
		return l
	}
	if s.byAddr == nil {
		s.byAddr = map[string]weak.Pointer[Load]{}
	}
	if len(s.byAddr) >= s.sweepAt {
		maps.DeleteFunc(s.byAddr, func(_ string, p weak.Pointer[Load]) bool { return p.Value() == nil })
		s.sweepAt = 2 * len(s.byAddr)
	}
	l := new(Load)
	s.byAddr[addr] = weak.Make(l)
	return l
}

// Loads returns the number of requests in flight to each parent that has any,
// by host:port in lower case.
func (t *Table) Loads() map[string]int {
	counts := map[string]int{}
	t.loads.mu.Lock()
	defer t.loads.mu.Unlock()
	for addr, p := range t.loads.byAddr {
		if l := p.Value(); l != nil {
			if n := l.Count(); n != 0 {
				counts[addr] = n
			}
		}
	}
	return counts
}
