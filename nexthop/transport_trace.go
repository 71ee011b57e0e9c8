package nexthop

import (
	"context"
	"time"
)

// An Attempt is one try of one hop.
type Attempt struct {
	Hop      Hop
	Pool     *Pool // that chose the hop; nil for a route from NewRoute
	Outcome  Outcome
	Err      error // why there was no response
	Decision Decision
	Elapsed  time.Duration // until the headers or the failure; measured only under a Trace

	// Blamed says that the failure is the hop's fault: neither the caller, the
	// request nor this host could have caused it. It is set even if the route
	// records no health. It is also set for a Timeout, although a slow origin can
	// cause one. A Timeout counts toward a markdown only with
	// [Options.CountTimeouts].
	Blamed bool
}

// A Trace is a set of hooks that a [Transport] calls. For each attempt it calls
// the first five in the order below, as they apply, on the request's goroutine
// and with its context. Any hook may be nil. For changes of host status, see
// [hoststatus.Table.OnChange].
type Trace struct {
	Start    func(context.Context, Attempt) // a hop is about to be tried; only Hop and Pool are set
	Done     func(context.Context, Attempt) // the attempt has ended, in any way
	Markdown func(context.Context, Attempt) // the attempt marked the parent down
	Restore  func(context.Context, Attempt) // the attempt ended the parent's markdown
	Retry    func(context.Context, Attempt) // the request goes on to another hop

	// NoHop is called when a request fails with an Error that has a Cause.
	NoHop func(context.Context, *Error)

	// LateFailure is called when a dial fails through the parent's fault after its
	// attempt has ended, usually because the caller gave up. The Decision says
	// whether the failure counted, and whether it marked the parent down. Unlike
	// the hooks above, it may run on any goroutine, and after RoundTrip has
	// returned.
	LateFailure func(context.Context, Attempt)
}

type traceKey struct{}

// WithTrace returns a context whose requests call trace, after the transport's
// own. It replaces the trace of an earlier call.
func WithTrace(ctx context.Context, trace *Trace) context.Context {
	return context.WithValue(ctx, traceKey{}, trace)
}

// traces are the transport's and the context's. Either may be nil.
type traces [2]*Trace

func (ts traces) start(ctx context.Context, a Attempt) {
	for _, t := range ts {
		if t != nil && t.Start != nil {
			t.Start(ctx, a)
		}
	}
}

func (ts traces) done(ctx context.Context, a Attempt) {
	call := func(hook func(context.Context, Attempt), due bool) {
		if due && hook != nil {
			hook(ctx, a)
		}
	}
	for _, t := range ts {
		if t != nil {
			call(t.Done, true)
			call(t.Markdown, a.Decision.Markdown)
			call(t.Restore, a.Decision.Restore)
			call(t.Retry, a.Decision.Retry)
		}
	}
}

func (ts traces) noHop(ctx context.Context, err *Error) {
	for _, t := range ts {
		if t != nil && t.NoHop != nil {
			t.NoHop(ctx, err)
		}
	}
}

func (ts traces) lateFailure(ctx context.Context, a Attempt) {
	for _, t := range ts {
		if t != nil && t.LateFailure != nil {
			t.LateFailure(ctx, a)
		}
	}
}
