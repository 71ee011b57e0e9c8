package overload

import (
	"maps"
	"sync"
	"sync/atomic"
	"weak"

	"github.com/cachetier/cachetier/internal/hostname"
)

// A Load counts the requests in flight to one parent, from every scope. It is
// safe for concurrent use.
type Load struct{ n atomic.Int64 }

// Add changes the count: by 1 when a request starts, and by -1 when it ends.
func (l *Load) Add(delta int) { l.n.Add(int64(delta)) }

// Count returns the number of requests in flight.
func (l *Load) Count() int { return int(l.n.Load()) }

// Loads holds its counters weakly, so that a parent is forgotten once no
// pool and no request refers to it, however often the members change.
type Loads struct {
	mu      sync.Mutex
	byAddr  map[string]weak.Pointer[Load]
	sweepAt int // the size at which to drop forgotten parents
}

// Of returns the counter of the parent at addr, which is a host:port. It
// takes a lock, so keep the result. A counter that nobody keeps is forgotten.
func (s *Loads) Of(addr string) *Load {
	addr, _ = hostname.Key(addr)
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

// Counts returns the number of requests in flight to each parent that has any,
// by host:port in lower case.
func (s *Loads) Counts() map[string]int {
	counts := map[string]int{}
	s.mu.Lock()
	defer s.mu.Unlock()
	for addr, p := range s.byAddr {
		if l := p.Value(); l != nil {
			if n := l.Count(); n != 0 {
				counts[addr] = n
			}
		}
	}
	return counts
}
