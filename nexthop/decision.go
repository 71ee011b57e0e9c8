package nexthop

import (
	"net/http"
	"slices"

	"github.com/cachetier/cachetier/hoststatus"
)

// A Decision says what follows from an attempt's outcome. Its effects on the
// parent's health have already been recorded.
type Decision struct {
	Retry  bool   // try the next hop; never set if there is none
	Reason Reason // why, or why not

	Failure  bool // the outcome counted against the parent
	Markdown bool // and that marked it down
	Restore  bool // the parent was marked down, and this probe brought it back
}

// A Reason explains a Decision. The values are stable; more may be added.
type Reason string

// Reasons to retry.
const (
	NotSent      Reason = "not sent"
	NoAnswer     Reason = "no answer"
	SimpleCode   Reason = "simple retry code"
	MarkdownCode Reason = "markdown code"

	// StandInFailed means that a stand-in (see [Diversion]) has failed. The
	// request goes on to the usual parent, even though the pool's retry codes or
	// limits would otherwise have stopped it.
	StandInFailed Reason = "stand-in failed"
)

// Reasons to stop.
const (
	Answered      Reason = "answered"
	GaveUp        Reason = "caller gave up"
	NotRepeatable Reason = "not safe to repeat"
	LimitReached  Reason = "retry limit reached"
	BudgetSpent   Reason = "retry budget spent"
	NoHopLeft     Reason = "no hop left"
)

type retryCounts struct{ simple, markdown, sent int32 }

// Report records the outcome of the hop that Next last handed out, and decides
// whether to go on. A second report of one hop changes nothing and says to stop.
//
// When the route stops without a good response, give the caller the last
// response that any hop gave, and an error only if none answered.
func (r *Route) Report(o Outcome) Decision { return r.report(o, failureDetail{}) }

func (c *Retry) has(o Outcome) bool {
	return slices.Contains(c.SimpleCodes, int(o)) || slices.Contains(c.MarkdownCodes, int(o))
}

// A failureDetail is what a sender may know beyond an Outcome.
type failureDetail struct {
	unsent    bool // the request certainly was not acted on
	blameless bool // the fault lies with this host, the request or the origin
	reset     bool // the parent reset a new connection, which counts as refusing it does
	cutShort  bool // the hop had less than its usual time, so the attempt counts toward no retry limit
	bodyGone  bool // the request's body cannot be had again
}

func (r *Route) report(o Outcome, n failureDetail) Decision {
	if !r.pending {
		return Decision{Reason: NoHopLeft}
	}
	r.pending = false
	if o > 0 && r.probe == (hoststatus.Probe{}) && (o < http.StatusBadRequest || r.diverted == 0) && !r.pool.plan.retry.has(o) {
		return Decision{Reason: Answered}
	}
	return r.decide(o, n)
}

func (r *Route) decide(o Outcome, n failureDetail) Decision {
	var d Decision
	switch {
	case o == Canceled:
		d.Reason = GaveUp
	case o == NoConnection:
		d = Decision{Retry: true, Reason: NotSent, Failure: true}
	case o > 0:
		d = r.judgeStatus(int(o), n.unsent)
	case n.cutShort:
		d = Decision{Retry: true, Reason: NoAnswer}
	default:
		d = r.judgeSilence(n.unsent)
		d.Failure = n.reset || o == Timeout && r.pool.plan.opts.CountTimeouts
	}
	r.record(&d, o, n.blameless || o == Canceled)
	r.unreached = o == NoConnection || n.unsent && o < 0
	if r.standInFailed(d.Reason, o, n.unsent) {
		d.Retry, d.Reason = true, StandInFailed
	}
	if d.Retry && n.bodyGone {
		d.Retry, d.Reason = false, NotRepeatable
	}
	// ATS oddity: the failure has counted even if there is nowhere to retry.
	if d.Retry {
		// A simple retry code is an answer, and not worth waiting for dead parents.
		if next, ok := r.Peek(); !ok || next.LastResort && d.Reason == SimpleCode {
			d.Retry, d.Reason = false, NoHopLeft
		} else if !r.unreached && !n.unsent && !n.cutShort && !r.spendRetry() {
			d.Retry, d.Reason = false, BudgetSpent
		}
	}
	r.reachedBefore = r.reachedBefore || !r.unreached
	return d
}

// retrySameHop reports whether the current hop should get a request again after
// a reused connection closed while carrying it. That is usually a race with the
// hop's idle timeout, and no reason to fail the request or to send it to the
// origin.
func (r *Route) retrySameHop() bool {
	if r.repeat != safeToRepeat || int(r.retries.sent)+1 >= r.pool.plan.opts.MaxSentFailures {
		return false
	}
	if next, ok := r.Peek(); ok && !next.Direct && !next.LastResort || !r.spendRetry() {
		return false
	}
	r.retries.sent++
	return true
}

func (r *Route) judgeStatus(code int, unsent bool) Decision {
	retry := &r.pool.plan.retry
	simple, markdown := slices.Contains(retry.SimpleCodes, code), slices.Contains(retry.MarkdownCodes, code)
	switch {
	case !simple && !markdown, r.current == direct:
		return Decision{Reason: Answered}
	case r.repeat == unrepeatable && !unsent:
		return Decision{Reason: NotRepeatable}
	case simple && int(r.retries.simple) < retry.MaxSimple:
		r.retries.simple++
		return Decision{Retry: true, Reason: SimpleCode}
	case markdown && int(r.retries.markdown) < retry.MaxMarkdown:
		r.retries.markdown++
		return Decision{Retry: true, Reason: MarkdownCode, Failure: true}
	}
	return Decision{Reason: LimitReached}
}

func (r *Route) judgeSilence(unsent bool) Decision {
	if unsent {
		return Decision{Retry: true, Reason: NotSent}
	}
	r.retries.sent++
	switch {
	case r.repeat != safeToRepeat:
		return Decision{Reason: NotRepeatable}
	case int(r.retries.sent) >= r.pool.plan.opts.MaxSentFailures:
		return Decision{Reason: LimitReached}
	}
	return Decision{Retry: true, Reason: NoAnswer}
}

// record tells the health table, and completes d with what came of that.
func (r *Route) record(d *Decision, o Outcome, blameless bool) {
	parent := r.hopHealth()
	r.probe = hoststatus.Probe{}
	switch probing := parent.probe != (hoststatus.Probe{}); {
	case blameless:
		d.Failure = false
		parent.probe.Cancel()
	case probing && o > 0 && !slices.Contains(r.pool.plan.retry.MarkdownCodes, int(o)):
		if d.Restore = parent.probe.Succeed(); d.Restore && r.resorting && !r.transportPicks {
			parent.hastenAll()
		}
	case probing, d.Failure:
		d.Failure, d.Markdown = parent.fail(o)
	}
}

// A hopHealth is where the failures of one hop are counted. It outlives the
// Route, for a dial that fails after its request has ended.
type hopHealth struct {
	pool       *Pool
	health     *hoststatus.Table
	member     memberID
	probe      hoststatus.Probe
	lastResort bool
}

func (r *Route) hopHealth() hopHealth {
	return hopHealth{r.pool, r.health, r.current, r.probe, r.resorting}
}

func (a hopHealth) fail(o Outcome) (counted, markedDown bool) {
	pl := a.pool.plan
	if a.lastResort {
		// This attempt has shown what a probe would, so any that was due is put off.
		view := a.health.View(a.pool.own.name)
		due, _ := view.Claim(pl.members[a.member].key)
		due.Fail()
	}
	switch {
	case a.lastResort && (a.probe == hoststatus.Probe{} || o != Timeout && o != Broken):
		return false, false // it goes last among the last resorts only if it took a request and did not answer
	case a.probe != (hoststatus.Probe{}):
		a.probe.Fail()
		return true, false
	case a.member == direct || pl.opts.NoMarkdown:
		return false, false
	}
	return true, a.health.Fail(a.pool.own.name, pl.members[a.member].key, pl.opts.FailThreshold, pl.opts.RetryTime)
}
