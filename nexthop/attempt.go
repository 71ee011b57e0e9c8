package nexthop

import (
	"context"
	"crypto/tls"
	"errors"
	"net/http"
	"net/http/httptrace"
	"net/url"
	"sync"

	"github.com/cachetier/cachetier/internal/hostname"
)

// An attempt sends a request to one hop, and watches how far it gets. What it
// needs on the heap is held here, to cost one allocation.
type attempt struct {
	transport *Transport
	hop       Hop
	via       []string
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

// progress is what net/http's callbacks have shown of an attempt.
type progress struct {
	traced        bool // a connection was asked for
	connected     bool // and was got
	reused        bool
	reachedParent bool         // for a tunnel: the parent took the connection
	sentBefore    bool         // net/http wrote to one connection, then asked for another
	conn          *watchedConn // nil if the connection is not one of ours
	writes        int64        // conn's count when it was got
	aborted       error        // why the attempt was cut short
	bodyErr       error        // the caller's body failed
}

func (p *progress) wrote() bool {
	return p.connected && (p.conn == nil || p.conn.writes.Load() != p.writes)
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
	a.cancel, a.via = cancel, j.via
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
	a.result = a.classify(&seen, err, j.route.repeat)
}

// classify says how a failed attempt ended. Canceled stands for every fault
// that is the caller's own.
func (a *attempt) classify(p *progress, err error, repeat repeatability) result {
	if p.aborted != nil {
		err = p.aborted
	}
	var refused tunnelRefusedError
	switch {
	case p.bodyErr != nil:
		return result{outcome: Canceled, err: p.bodyErr}
	case errors.Is(err, errDiverted), !p.traced && a.transport.senders.foreign == nil:
		return result{outcome: Canceled, err: err}
	case !p.traced:
		return result{outcome: OutcomeOf(nil, err), err: err}
	case p.sentBefore && repeat != wheneverDue:
		return result{outcome: Broken, err: err}
	case errors.As(err, &refused):
		return result{outcome: Outcome(refused), unsent: true, err: err}
	case !p.connected && p.reachedParent:
		// An origin that is slow or fails at TLS must not mark the parent down.
		return result{outcome: Broken, unsent: true, err: err}
	case !p.connected:
		return result{outcome: NoConnection, err: err}
	case OutcomeOf(nil, err) == Timeout:
		return result{outcome: Timeout, err: err}
	}
	unsent := !p.wrote()
	a.stale = unsent && p.reused
	return result{outcome: Broken, unsent: unsent, err: err}
}

func (a *attempt) getConn(addr string) {
	diverted := a.transport.senders.foreign != nil && divertedTo(addr, &a.url)
	a.mu.Lock()
	defer a.mu.Unlock()
	a.sentBefore = a.sentBefore || a.wrote()
	a.traced, a.connected = true, false
	a.arm(a.transport.connectTimeout())
	if diverted {
		a.abort(errDiverted)
	}
}

func (a *attempt) gotConn(info httptrace.GotConnInfo) {
	conn := info.Conn
	if secure, ok := conn.(*tls.Conn); ok {
		conn = secure.NetConn()
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	if errors.Is(a.aborted, errDiverted) {
		info.Conn.Close() // canceling alone could lose the race with the write
	}
	a.traced, a.connected, a.reused = true, true, info.Reused
	if a.conn, _ = conn.(*watchedConn); a.conn != nil {
		a.writes = a.conn.writes.Load()
	}
	a.arm(a.transport.headerTimeout())
}

var errDiverted = errors.New("nexthop: Base would send the request to the proxy in the environment; clear its Proxy")

// divertedTo reports whether addr is the environment's proxy for u.
func divertedTo(addr string, u *url.URL) bool {
	proxy, err := http.ProxyFromEnvironment(&http.Request{URL: u})
	return err == nil && proxy != nil && addr != u.Host &&
		(addr == proxy.Host || addr == hostname.Join(proxy.Hostname(), hostname.DefaultPort(proxy.Scheme)))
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
