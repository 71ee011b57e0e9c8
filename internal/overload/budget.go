package overload

import (
	"math"
	"sync"
	"sync/atomic"
	"time"
)

const (
	budgetSeconds = 10 // how long a request or a retry counts as recent
	spareRetries  = 10 // allowed in that time, however few the requests
)

// A Budget compares recent retries with recent requests. In any ten seconds
// there is room for ten retries, plus a given share of the requests.
type Budget struct {
	requests, retries recentCount
	overdrafts        recentCount // the retries for which there was no room
	spending          sync.Mutex  // makes testing and counting a retry one step
}

// A recentCount has a slot for each of the last few seconds. A slot holds its
// second in the top half and its count in the bottom, so that one atomic
// operation can start it afresh.
type recentCount [budgetSeconds]atomic.Uint64

func (c *recentCount) add(second uint32) {
	slot := &c[second%budgetSeconds]
	for {
		old := slot.Load()
		if uint32(old>>32) == second {
			slot.Add(1)
			return
		}
		if slot.CompareAndSwap(old, uint64(second)<<32|1) {
			return
		}
	}
}

func (c *recentCount) sum(second uint32) (total float64) {
	for i := range c {
		if slot := c[i].Load(); second-uint32(slot>>32) < budgetSeconds {
			total += float64(uint32(slot))
		}
	}
	return total
}

// CountRequest adds one request.
func (b *Budget) CountRequest(now time.Time) { b.requests.add(uint32(now.Unix())) }

// Spend reports whether there is room for a retry, and counts the retry if so.
func (b *Budget) Spend(share float64, now time.Time) bool {
	b.spending.Lock()
	defer b.spending.Unlock()
	if b.Left(share, now) <= 0 {
		return false
	}
	b.retries.add(uint32(now.Unix()))
	return true
}

// Overdraw counts a retry, whether or not there is room for it.
func (b *Budget) Overdraw(share float64, now time.Time) {
	if !b.Spend(share, now) {
		b.retries.add(uint32(now.Unix()))
		b.overdrafts.add(uint32(now.Unix()))
	}
}

// Overdrawn reports whether Overdraw has put the budget ten retries in debt. A
// debt can also arise when requests grow old before their retries, and that one
// does not count.
func (b *Budget) Overdrawn(share float64, now time.Time) bool {
	return b.overdrafts.sum(uint32(now.Unix())) >= spareRetries && b.Left(share, now) <= -spareRetries
}

// Left returns how many more retries there is room for. It may be negative.
func (b *Budget) Left(share float64, now time.Time) int {
	second := uint32(now.Unix())
	return int(min(spareRetries+share*b.requests.sum(second)-b.retries.sum(second), math.MaxInt32))
}
