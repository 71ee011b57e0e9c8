package main

import (
	"net/http"
	"sync"
	"sync/atomic"

	"github.com/cachetier/cachetier/hoststatus"
	"github.com/cachetier/cachetier/internal/hostname"
	"github.com/cachetier/cachetier/internal/overload"
	"github.com/cachetier/cachetier/nexthop"
)

// parentCounters count the attempts at each parent that a config has named.
type parentCounters struct {
	health *hoststatus.Table // counts the requests in flight

	mu     sync.RWMutex
	byAddr map[string]*parentCounter
}

type parentCounter struct {
	attempts, failures atomic.Int64
	load               *overload.Load
}

type parentStats struct {
	Attempts int64 `json:"attempts"`
	Failures int64 `json:"failures"`
	InFlight int   `json:"in_flight"`
}

// of returns nil for any other hop, since requests can name those without end.
func (c *parentCounters) of(a nexthop.Attempt) *parentCounter {
	if a.Hop.Direct || a.Pool == nil {
		return nil
	}
	addr := hostname.Lower(a.Hop.Addr)
	c.mu.RLock()
	counter := c.byAddr[addr]
	c.mu.RUnlock()
	if counter != nil {
		return counter
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.byAddr[addr] == nil {
		c.byAddr[addr] = &parentCounter{load: overload.Of(c.health).Loads.Of(addr)}
	}
	return c.byAddr[addr]
}

func newParentCounters(health *hoststatus.Table) *parentCounters {
	return &parentCounters{health: health, byAddr: map[string]*parentCounter{}}
}

func (c *parentCounters) started(a nexthop.Attempt) {
	if counter := c.of(a); counter != nil {
		counter.attempts.Add(1)
	}
}

func (c *parentCounters) ended(a nexthop.Attempt) {
	if failed := a.Outcome < 0 && a.Outcome != nexthop.Canceled || a.Outcome >= http.StatusInternalServerError; !failed {
		return
	}
	if counter := c.of(a); counter != nil {
		counter.failures.Add(1)
	}
}

func (c *parentCounters) stats() map[string]parentStats {
	c.mu.RLock()
	defer c.mu.RUnlock()
	all := make(map[string]parentStats, len(c.byAddr))
	for addr, counter := range c.byAddr {
		all[addr] = parentStats{Failures: counter.failures.Load(), Attempts: counter.attempts.Load(), InFlight: counter.load.Count()}
	}
	return all
}
