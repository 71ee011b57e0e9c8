package nexthop

import (
	"crypto/tls"
	"errors"
	"net/http"

	"github.com/cachetier/cachetier/internal/upstream"
)

// A result is how one attempt ended.
type result struct {
	outcome Outcome
	failureDetail
	stale bool // a kept connection ended with the request on it
	err   error
}

func (r result) blamed() bool {
	return !r.blameless && (r.outcome == NoConnection || r.outcome == Timeout || r.reset)
}

// failed returns the result of an attempt of r that got no response.
func (a *attempt) failed(r *http.Request, f *upstream.Failure) result {
	cause := upstream.Abandoned(r)
	if cause == nil {
		return a.judge(f)
	}
	if f.Kind == upstream.Dial || f.Kind == upstream.Handshake {
		a.DialFailed(f) // the dial failed at the moment that the caller left, and still counts
	}
	return result{outcome: Canceled, err: cause}
}

// DialFailed implements [upstream.DialObserver]: a parent that is dead counts
// even if nobody waited to see it.
func (a *attempt) DialFailed(f *upstream.Failure) {
	switch res := a.judge(f); {
	case a.hop.Direct:
		// If callers give up before a dial to the origin times out, they never reach
		// the last resort, so the marked-down parents are probed early instead.
		if a.pool != nil && !a.pool.plan.opts.NoLastResort && f.Kind != upstream.Queued && upstream.IsTimeout(f.Err) {
			a.hastenOthers()
		}
	case res.blamed():
		late := a.describe(res)
		late.Decision.Reason = GaveUp
		late.Decision.Failure, late.Decision.Markdown = a.hopHealth.fail(res.outcome)
		a.traces.lateFailure(a.ctx.Context, late)
	}
}

// judge is the one place that decides whose fault a failure is. Blame needs
// evidence about the parent: if the caller, the request or this host could have
// caused it, any client could take a healthy parent from every site.
func (a *attempt) judge(f *upstream.Failure) result {
	res := result{outcome: Broken, failureDetail: failureDetail{unsent: f.Unsent}, err: f.Err}
	tunneled := a.exchange.Target.Tunnel != ""
	switch f.Kind {
	case upstream.Invalid:
		res.outcome = Canceled
	case upstream.Queued:
		res.outcome, res.blameless = NoConnection, true
	case upstream.Dial, upstream.Handshake:
		res.outcome = NoConnection
		res.blameless = upstream.IsLocal(f.Err) || a.sentTLSToPlainParent(f.Err) ||
			f.Kind == upstream.Handshake && (tunneled || a.siteName && !upstream.IsTimeout(f.Err))
	case upstream.Tunnel:
		if status, ok := errors.AsType[upstream.TunnelRefusedError](f.Err); ok {
			res.outcome = Outcome(status)
			break
		}
		// A parent answers CONNECT only after it has reached the origin, so the
		// fault may be the origin's.
		if res.blameless = true; upstream.IsTimeout(f.Err) {
			res.outcome = Timeout
		}
	case upstream.Silent:
		// A deadline set by Wrap's middleware could be arbitrarily short, so the
		// parent is not blamed for missing it.
		res.outcome, res.blameless = Timeout, upstream.Abandoned(a.exchange.Request) != nil
	case upstream.Reset:
		// Once a tunnel carries TLS, a reset may be the origin's.
		res.reset = !tunneled || a.exchange.Target.TLSName == ""
		res.blameless = !res.reset
	case upstream.Stale:
		res.blameless, res.stale = true, !f.Unsent
	default:
		res.blameless = f.Unsent
	}
	return res
}

// sentTLSToPlainParent reports whether TLS was tried on a parent that does not
// speak it, only because the request's URL is https.
func (a *attempt) sentTLSToPlainParent(err error) bool {
	_, notTLS := errors.AsType[tls.RecordHeaderError](err)
	return notTLS && a.hop.Scheme == ""
}
