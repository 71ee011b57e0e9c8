package nexthop

import (
	"context"
	"errors"
	"net/http"
	"net/http/httptrace"
	"net/url"
	"sync"
)

// An attempt sends a request to one hop, and watches how far it gets. What it
// needs on the heap is held here, to cost one allocation.
type attempt struct {
	transport *Transport
	hop       Hop
	via       []string
	repeat    repeatability
	out       http.Request
	url       url.URL
	trace     httptrace.ClientTrace
	sending   attemptContext
	cancel    context.CancelCauseFunc

	// Set by run.
	result
	resp  *http.Response
	body  responseBody
	stale bool // a kept connection was dead, and nothing was written to it

	// For the response's Request.
	served   attemptContext
	original http.Request

	mu sync.Mutex // net/http calls back from several goroutines
	progress
	watchdog
	over bool // the round trip has returned
}

type attemptKey struct{}

// attemptContext shows the attempt to the tunnel dialer, and its hop to HopOf.
type attemptContext struct {
	context.Context
	attempt *attempt
	hide    *httptrace.ClientTrace // the caller's, which the attempt's own includes
}

func (c *attemptContext) Value(key any) any {
	switch key.(type) {
	case attemptKey:
		return c.attempt
	case hopKey:
		return &c.attempt.hop
	}
	if value := c.Context.Value(key); value != any(c.hide) {
		return value
	}
	return nil
}

// watch returns a context that reports net/http's progress. Package httptrace
// would add the caller's hooks by reflection, and ReverseProxy always has one.
func (a *attempt) watch(ctx context.Context) context.Context {
	theirs := httptrace.ContextClientTrace(ctx)
	if theirs != nil {
		a.trace = *theirs
	}
	a.trace.GetConn, a.trace.GotConn = then(a.getConn, a.trace.GetConn), then(a.gotConn, a.trace.GotConn)
	a.sending = attemptContext{ctx, a, theirs}
	return httptrace.WithClientTrace(&a.sending, &a.trace)
}

func then[T any](first, second func(T)) func(T) {
	if second == nil {
		return first
	}
	return func(value T) {
		first(value)
		second(value)
	}
}

func (a *attempt) run(j *journey, body *bodySource) {
	caller := j.request.Context()
	ctx, cancel := context.WithCancelCause(caller)
	a.cancel, a.via, a.repeat = cancel, j.via, j.route.repeat
	a.out = *j.request.WithContext(a.watch(ctx))
	out := &a.out
	sender, err := a.address(j, out)
	if err == nil {
		err = body.lend(out, a)
	}
	if err != nil {
		cancel(err)
		a.result = result{outcome: Canceled, err: err}
		return
	}

	// A Base that makes no callbacks gets both timeouts as one.
	a.startWatchdog(a.transport.connectTimeout() + a.transport.headerTimeout())
	resp, err := sender.RoundTrip(out)
	a.mu.Lock()
	a.over = true
	a.timer.Stop()
	seen := a.progress
	a.mu.Unlock()

	if err == nil && resp == nil {
		err = errors.New("nexthop: Base returned neither a response nor an error")
	}
	if err == nil && resp.StatusCode < http.StatusContinue {
		seen.aborted = errors.New("the response's status is below 100")
	}
	if err == nil && seen.aborted == nil {
		a.accept(resp)
		return
	}
	if err == nil && resp.Body != nil {
		resp.Body.Close()
	}
	cancel(err)
	if caller.Err() != nil {
		a.result = result{outcome: Canceled, err: context.Cause(caller)}
		return
	}
	a.result = a.classify(&seen, err)
}

// abort cuts the attempt short. The caller holds a.mu.
func (a *attempt) abort(cause error) {
	if !a.over && a.aborted == nil {
		a.aborted = cause
		a.cancel(cause)
	}
}

// request returns the Request for the attempt's response.
func (a *attempt) request(r *http.Request) *http.Request {
	a.served = attemptContext{Context: r.Context(), attempt: a}
	a.original = *r.WithContext(&a.served)
	return &a.original
}
