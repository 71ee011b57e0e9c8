package nexthop

import (
	"errors"
	"net/http"
	"strings"
	"time"

	"github.com/cachetier/cachetier/internal/hostname"
	"github.com/cachetier/cachetier/internal/upstream"
)

// A transaction is one request on its way along a route.
type transaction struct {
	transport *Transport
	request   *http.Request
	header    http.Header // the request's, with this host in Via
	url       URL
	pristine  *URL
	strategy  string // the name that the request gave
	route     Route
	traces    traces

	current      *attempt // begun, and not yet reported
	failed       []Attempt
	answered     bool        // some hop has given a response
	cutShort     int         // attempts that were sent, and ended by shorten's limit
	markedByCode []hopHealth // the parents that this request's status codes have marked down
	search       *search     // nil until the last resort
	again        *attempt    // if set, its hop is to be tried once more
}

// begin checks the request and routes it. A request that no hop could be sent
// fails here, so that it is never held against a parent.
func (t *Transport) begin(tx *transaction, r *http.Request) error {
	t.once.Do(t.init)
	ctx, req := r.Context(), RequestFrom(r)
	if err := checkRequest(r, &req); err != nil {
		return err
	}
	if err := upstream.Abandoned(r); err != nil {
		return err
	}
	var err error
	if tx.header, err = t.withVia(r); err != nil {
		return err
	}
	tx.transport, tx.request, tx.url, tx.pristine = t, r, req.URL, req.PristineURL
	tx.traces[0] = t.Trace
	tx.traces[1], _ = ctx.Value(traceKey{}).(*Trace)

	strategy, ok := ctx.Value(strategyKey{}).(Strategy)
	if !ok {
		strategy = t.Strategy
	}
	if strategy == nil {
		strategy = t.direct
	}
	if req.Resolve == nil {
		req.Resolve = t.resolver(ctx)
	}
	tx.strategy, tx.route = req.Strategy, strategy.Route(req)
	tx.route.AllowLastResort()
	tx.route.transportPicks = true
	return nil
}

func checkRequest(r *http.Request, req *Request) error {
	u, connect := &req.URL, r.Method == http.MethodConnect
	switch {
	case r.URL == nil:
		return errors.New("nexthop: the request has no URL")
	case !connect && r.URL.Scheme != "http" && r.URL.Scheme != "https":
		return errors.New("nexthop: the URL's scheme must be http or https")
	case !hostname.Valid(u.Host):
		return errors.New("nexthop: the URL's host must be an ASCII name or an IP address")
	case u.Port == 0 && (connect || r.URL.Port() != ""):
		return errors.New("nexthop: the URL's port is missing or out of range")
	case req.PristineURL != nil && !hostname.Valid(req.PristineURL.Host):
		return errors.New("nexthop: the pristine URL's host must be an ASCII name or an IP address")
	}
	if r.Host != "" && r.Host != r.URL.Host {
		if _, _, err := hostname.Split(strings.TrimSuffix(r.Host, ":")); err != nil {
			return errors.New("nexthop: the request's Host is malformed")
		}
	}
	return nil
}

func (tx *transaction) next() (Hop, bool) {
	if tx.again != nil {
		return tx.again.hop, true
	}
	return tx.route.Next()
}

// dialTimeout returns the rule's own connect timeout, or else the transport's.
func (tx *transaction) dialTimeout() time.Duration {
	return upstream.TimeoutOr(tx.route.pool.plan.connectTimeout, tx.transport.connectTimeout())
}

// start begins an attempt on the hop that next has handed out or, if that is a
// last resort, on the best of those.
func (tx *transaction) start(hop Hop) *attempt {
	t := tx.transport
	limits := attemptLimits{connect: tx.dialTimeout(), header: t.headerTimeout()}
	switch {
	case tx.again != nil:
	case hop.LastResort:
		hop = tx.chooseResort(&limits)
	case tx.route.probingEarly():
		tx.shorten(&limits, true)
	}
	a := &attempt{transport: t, hop: hop, unreachable: limits.unreachable, pool: tx.route.Pool(), traces: tx.traces, hopHealth: tx.route.hopHealth()}
	a.ctx = hopContext{tx.request.Context(), &a.hop}
	a.inFlight, tx.current = tx.route.Track(), a
	a.exchange.ConnectTimeout, a.exchange.HeaderTimeout = limits.connect, limits.header
	a.exchange.DialTimeout = tx.dialTimeout()
	a.exchange.Safe = tx.route.repeat == safeToRepeat
	a.exchange.Observer = a
	if tx.traces != (traces{}) || hop.LastResort {
		a.began = time.Now()
		tx.traces.start(tx.request.Context(), Attempt{Hop: hop, Pool: a.pool})
	}
	return a
}

// report tells the route and the traces, and returns whether to go on.
func (tx *transaction) report(a *attempt, res result) (retry bool) {
	if tx.current = nil; res.err != nil {
		a.inFlight.End()
	}
	if res.outcome == Timeout && !res.unsent && a.exchange.HeaderTimeout < tx.transport.headerTimeout() {
		res.cutShort, res.blameless = true, true
		tx.cutShort++
	}
	done := a.describe(res)
	if a.hop.LastResort && res.unsent {
		tx.search.left -= done.Elapsed
	}
	if res.stale && tx.again == nil && tx.route.retrySameHop() {
		tx.again, done.Decision = a, Decision{Retry: true, Reason: NoAnswer}
	} else {
		tx.again, done.Decision = nil, tx.route.report(res.outcome, res.failureDetail)
	}
	if done.Decision.Restore && a.hop.LastResort {
		a.hastenOthers()
	}
	if done.Decision.Markdown && res.outcome > 0 {
		tx.markedByCode = append(tx.markedByCode, a.hopHealth)
	}
	tx.answered = tx.answered || res.outcome > 0
	tx.traces.done(tx.request.Context(), done)
	if done.Err != nil {
		tx.failed = append(tx.failed, done)
	}
	return done.Decision.Retry
}

// end frees what an attempt holds if a hook or a Base has panicked in the middle of it.
func (tx *transaction) end() {
	if tx.current != nil {
		tx.current.inFlight.End()
		tx.route.Report(Canceled)
	}
}

// failure returns the error for a request that no hop answered.
func (tx *transaction) failure() error {
	err := &Error{Attempts: tx.failed, Cause: tx.route.Cause(), Strategy: tx.strategy}
	if pool := tx.route.Pool(); pool != nil {
		err.Strategy = pool.Name()
	}
	if err.Cause != 0 {
		tx.traces.noHop(tx.request.Context(), err)
	}
	return err
}
