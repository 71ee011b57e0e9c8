package nexthop

import (
	"context"
	"errors"
	"net/http"
	"strings"
	"time"

	"github.com/cachetier/cachetier/internal/hostname"
)

// A journey is one request on its way along a route.
type journey struct {
	request  *http.Request
	url      URL
	pristine *URL
	via      []string // the Via header to send
	route    Route

	traces  [2]*Trace // the transport's and the context's; either may be nil
	started time.Time // of the current attempt, if it is traced
	failed  []Attempt
}

// A result is how one attempt ended.
type result struct {
	outcome Outcome
	nuance
	err error
}

// start checks the request and routes it. A request that no hop could be sent
// fails here, so that it is never held against a parent.
func (t *Transport) start(j *journey, r *http.Request) error {
	t.senders.init(t)
	ctx, req := r.Context(), RequestFrom(r)
	if err := checkRequest(r, &req); err != nil {
		return err
	}
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	var err error
	if j.via, err = t.via(r); err != nil {
		return err
	}
	j.request, j.url, j.pristine = r, req.URL, req.PristineURL
	j.traces[0] = t.Trace
	j.traces[1], _ = ctx.Value(traceKey{}).(*Trace)

	strategy, ok := ctx.Value(strategyKey{}).(Strategy)
	if !ok {
		strategy = t.Strategy
	}
	if strategy == nil {
		strategy = t.senders.direct
	}
	if req.Resolve == nil {
		req.Resolve = t.resolver(ctx)
	}
	j.route = strategy.Route(req)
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

func (j *journey) next() (Hop, bool) {
	hop, ok := j.route.Next()
	if ok && j.traces != [2]*Trace{} {
		j.started = time.Now()
		for _, trace := range j.traces {
			trace.start(j.request.Context(), j.attempt(hop))
		}
	}
	return hop, ok
}

func (j *journey) attempt(hop Hop) Attempt { return Attempt{Hop: hop, Pool: j.route.Pool()} }

// report tells the route and the traces, and returns whether to go on.
func (j *journey) report(hop Hop, res result) (retry bool) {
	a := j.attempt(hop)
	a.Outcome, a.Err, a.Decision = res.outcome, res.err, j.route.report(res.outcome, res.nuance)
	if !j.started.IsZero() {
		a.Elapsed = time.Since(j.started)
		for _, trace := range j.traces {
			trace.done(j.request.Context(), a)
		}
	}
	if a.Err != nil {
		j.failed = append(j.failed, a)
	}
	return a.Decision.Retry
}
