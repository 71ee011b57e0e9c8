package hoststatus

import (
	"math"
	"sync"
	"sync/atomic"
)

const (
	budgetSeconds = 10 // how long a request or a retry counts as recent
	spareRetries  = 10 // allowed in that time, however few the requests
)

// A retryBudget compares recent retries with recent requests.
type retryBudget struct {
	requests, retries recentCount
	spending          sync.Mutex // makes testing and counting a retry one step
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

// CountRequest adds one request to the retry budget. See [Table.SpendRetry].
func (t *Table) CountRequest() { t.budget.requests.add(uint32(t.Now().Unix())) }

// SpendRetry reports whether the budget has room for a retry, and counts the
// retry if so. In any ten seconds there is room for ten retries, plus the given
// share of the requests that were counted. All scopes draw on the one budget.
func (t *Table) SpendRetry(share float64) bool {
	b := &t.budget
	b.spending.Lock()
	defer b.spending.Unlock()
	second := uint32(t.Now().Unix())
	if b.left(share, second) == 0 {
		return false
	}
	b.retries.add(second)
	return true
}

// RetriesLeft returns how many calls of [Table.SpendRetry] would succeed now.
func (t *Table) RetriesLeft(share float64) int {
	return t.budget.left(share, uint32(t.Now().Unix()))
}

func (b *retryBudget) left(share float64, second uint32) int {
	if room := spareRetries + share*b.requests.sum(second) - b.retries.sum(second); room > 0 {
		return int(min(room, math.MaxInt32))
	}
	return 0
}
