package nexthop

import "github.com/cachetier/cachetier/internal/overload"

func (r *Route) budget() *overload.Budget { return &overload.Of(r.health).Budget }

// spendRetry reports whether the budget allows a sent request to go on.
func (r *Route) spendRetry() bool {
	share := r.pool.plan.opts.RetryBudget
	return share == 0 || r.budget().Spend(share, r.health.Now()) || r.owesFirstAttempt()
}

// owesFirstAttempt reports whether the only attempt sent so far went to a
// stand-in. The parent that was passed over might have answered it, so nothing
// but the request's own safety may keep the request from that parent.
func (r *Route) owesFirstAttempt() bool { return r.diverted != 0 && !r.reachedBefore }
