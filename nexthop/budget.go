package nexthop

import (
	"fmt"

	"github.com/cachetier/cachetier/internal/overload"
)

func (r *Route) budget() *overload.Budget { return &overload.Of(r.health).Budget }

// spendRetry reports whether the budget allows a sent request to go on.
func (r *Route) spendRetry() bool {
	share := r.pool.plan.opts.RetryBudget
	if share == 0 {
		return true
	}
	now := r.health.Now()
	if r.onlyStandInTried() {
		r.budget().Overdraw(share, now)
		return true
	}
	return r.budget().Spend(share, now)
}

// overdrawn reports whether stand-ins have failed far more often than the budget
// allows. Each such failure earns a retry that cannot be refused, so the only way
// to end the storm is to stop using stand-ins.
func (r *Route) overdrawn() bool {
	share := r.pool.plan.opts.RetryBudget
	return share > 0 && r.budget().Overdrawn(share, r.health.Now())
}

func (r *Route) budgetNote() Note {
	share := r.pool.plan.opts.RetryBudget
	text := "it is spent, so a request that was sent is not retried"
	if left := r.budget().Left(share, r.health.Now()); left > 0 {
		text = fmt.Sprintf("it has room for %d more retries of requests that were sent", left)
	} else if r.overdrawn() {
		text += ", and stand-ins have overdrawn it, so no parent is passed over"
	}
	return Note{fmt.Sprint("budget of ", share), text}
}
