package nexthop

import (
	"context"
	"errors"
	"strings"
	"time"

	"github.com/cachetier/cachetier/internal/oneline"
)

// An Attempt is one try of one hop.
type Attempt struct {
	Hop      Hop
	Pool     *Pool // that chose the hop; nil for a route from NewRoute
	Outcome  Outcome
	Err      error // why there was no response
	Decision Decision
	Elapsed  time.Duration // until the headers or the failure; measured only under a Trace
}

// A Trace is a set of hooks that a [Transport] calls, in this order, on the
// request's goroutine and with its context. Any may be nil. For changes of host
// status, see [hoststatus.Table.OnChange].
type Trace struct {
	Start    func(context.Context, Attempt) // a hop is about to be tried; only Hop and Pool are set
	Done     func(context.Context, Attempt) // it has ended, in any way
	Markdown func(context.Context, Attempt) // that marked the parent down
	Restore  func(context.Context, Attempt) // that brought the parent back
	Retry    func(context.Context, Attempt) // the request goes on to another hop
}

type traceKey struct{}

// WithTrace returns a context whose requests call trace, after the transport's
// own. It replaces the trace of an earlier call.
func WithTrace(ctx context.Context, trace *Trace) context.Context {
	return context.WithValue(ctx, traceKey{}, trace)
}

func (t *Trace) start(ctx context.Context, a Attempt) {
	if t != nil && t.Start != nil {
		t.Start(ctx, a)
	}
}

func (t *Trace) done(ctx context.Context, a Attempt) {
	if t == nil {
		return
	}
	call := func(hook func(context.Context, Attempt), due bool) {
		if due && hook != nil {
			hook(ctx, a)
		}
	}
	call(t.Done, true)
	call(t.Markdown, a.Decision.Markdown)
	call(t.Restore, a.Decision.Restore)
	call(t.Retry, a.Decision.Retry)
}

// An Error reports that no hop answered a request.
type Error struct {
	// Attempts lists the hops tried, in order. It is empty if the route had no
	// usable hop.
	Attempts []Attempt
}

// Error names each hop and its cause, on one line.
func (e *Error) Error() string {
	if len(e.Attempts) == 0 {
		return "nexthop: no usable hop"
	}
	causes := make([]string, len(e.Attempts))
	for i, a := range e.Attempts {
		causes[i] = a.Hop.String() + ": " + a.Outcome.String()
		if a.Err != nil {
			causes[i] = a.Hop.String() + ": " + a.Err.Error()
		}
	}
	last := e.Attempts[len(e.Attempts)-1]
	return oneline.Escape("nexthop: " + strings.Join(causes, "; ") + " (" + string(last.Decision.Reason) + ")")
}

// Unwrap returns the cause of each attempt.
func (e *Error) Unwrap() []error {
	var errs []error
	for _, a := range e.Attempts {
		if a.Err != nil {
			errs = append(errs, a.Err)
		}
	}
	return errs
}

// Timeout reports whether the last attempt ran out of time.
func (e *Error) Timeout() bool {
	var timeout interface{ Timeout() bool }
	return len(e.Attempts) > 0 && errors.As(e.Attempts[len(e.Attempts)-1].Err, &timeout) && timeout.Timeout()
}
