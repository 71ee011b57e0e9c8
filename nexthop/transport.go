package nexthop

import (
	"context"
	"errors"
	"net"
	"net/http"
	"net/netip"
	"net/url"
	"time"

	"github.com/cachetier/cachetier/hoststatus"
)

// A Transport is an [http.RoundTripper] that sends each request along its
// route, until a hop answers in a way that the route accepts.
//
// It returns the last response that any hop gave. If none answered, the error
// is an [*Error], or the context's cause if the caller gave up. A request that
// reached no parent goes to the next hop whatever its method, with its body
// whole. One that may have been acted on is sent again only if its method
// allows that and its body, if any, has GetBody.
//
// The zero value sends every request direct. A Transport is safe for concurrent
// use. Reuse it, and do not copy it or change its fields after first use.
type Transport struct {
	// Strategy routes the requests that have none from [WithStrategy].
	// Nil means direct.
	Strategy Strategy

	// Base carries each attempt. Nil means a transport like net/http's default,
	// with more idle connections for each host.
	//
	// An *http.Transport is cloned, so its settings apply but its Proxy and its
	// connections do not, and its DialTLS functions serve direct hops only.
	//
	// Any other RoundTripper is called with the hop's address as the URL's host.
	// It must use no proxy of its own. A parent's certificate is then checked
	// against the parent's name, and Tunnel cannot be used.
	Base http.RoundTripper

	// ConnectTimeout limits the time from starting an attempt to having a
	// connection, with DNS, CONNECT and TLS. Zero means 10 seconds, and a
	// negative value no limit.
	ConnectTimeout time.Duration

	// ResponseHeaderTimeout limits how long a connected hop may go without
	// taking more of the request or sending the response's headers. Zero means
	// 30 seconds, and a negative value no limit.
	ResponseHeaderTimeout time.Duration

	// Tunnel sends https requests through a proxy parent by CONNECT, as Squid
	// expects. Otherwise TLS is opened to the parent itself, as ATS does, and the
	// parent must have a certificate for the name in the Host header.
	Tunnel bool

	// Credentials, if set, returns the user and password for a proxy parent, or
	// nil. They are sent as Basic Proxy-Authorization, but never to an origin, and
	// never with TRACE, which would echo them.
	Credentials func(Hop) *url.Userinfo

	// Self, if it has a name, is added to each request's Via. A request that has
	// already been here more than MaxCycles times fails with [ErrLoop].
	Self      hoststatus.Self
	MaxCycles int

	// Resolver looks up the origin for dest_ip rules, only when one needs it.
	// Nil means the default resolver.
	Resolver *net.Resolver

	// Trace is told of every request's attempts. See also [WithTrace].
	Trace *Trace

	senders senders
}

// RoundTrip implements [http.RoundTripper]. The response's Request is a shallow
// copy of r; pass the response to [HopOf] to learn who served it. For a CONNECT
// request, use [Transport.Connect].
func (t *Transport) RoundTrip(r *http.Request) (*http.Response, error) {
	body := bodySource{request: r}
	defer body.release()
	if r.Method == http.MethodConnect {
		return nil, errors.New("nexthop: use Transport.Connect for CONNECT")
	}
	var j journey
	if err := t.start(&j, r); err != nil {
		return nil, err
	}
	var last *attempt // the latest to get a response
	for hop, ok := j.next(); ok; hop, ok = j.next() {
		a := t.send(&j, hop, &body)
		retry := j.report(hop, a.result)
		if a.resp != nil {
			last.discard()
			last = a
		}
		if a.outcome == Canceled {
			last.discard()
			return nil, a.err
		}
		if !retry || !body.available() {
			break
		}
	}
	if last == nil {
		return nil, &Error{Attempts: j.failed}
	}
	last.resp.Request = last.request(r)
	return last.resp, nil
}

// send tries one hop. A kept connection that turns out to be dead before
// anything is written says nothing about the hop, which then gets another try.
func (t *Transport) send(j *journey, hop Hop, body *bodySource) *attempt {
	const maxStale = 2
	for stale := 0; ; stale++ {
		a := &attempt{transport: t, hop: hop}
		a.run(j, body)
		if !a.stale || stale == maxStale || !body.available() {
			return a
		}
	}
}

// CloseIdleConnections closes the connections that are not carrying a request.
func (t *Transport) CloseIdleConnections() {
	t.senders.init(t)
	t.senders.closeIdle()
}

func (t *Transport) connectTimeout() time.Duration {
	return timeoutOr(t.ConnectTimeout, 10*time.Second)
}

func (t *Transport) headerTimeout() time.Duration {
	return timeoutOr(t.ResponseHeaderTimeout, 30*time.Second)
}

func timeoutOr(d, fallback time.Duration) time.Duration {
	const forever = 100 * 365 * 24 * time.Hour // two of these still fit a Duration
	switch {
	case d == 0:
		return fallback
	case d < 0:
		return forever
	}
	return min(d, forever)
}

func (t *Transport) resolver(ctx context.Context) func(string) []netip.Addr {
	return func(host string) []netip.Addr {
		ctx, cancel := context.WithTimeout(ctx, t.connectTimeout())
		defer cancel()
		// A name that does not resolve matches no dest_ip rule; a parent may
		// still know it.
		addrs, _ := t.Resolver.LookupNetIP(ctx, "ip", host)
		return addrs
	}
}

type (
	strategyKey struct{}
	hopKey      struct{}
)

// WithStrategy returns a context whose requests a [Transport] routes by s
// instead of its own strategy. To pick from a set by name, see [Request.Strategy].
func WithStrategy(ctx context.Context, s Strategy) context.Context {
	return context.WithValue(ctx, strategyKey{}, s)
}

// HopOf returns the hop that served a response of a [Transport]. Unless its
// NoCache is set, the route has no objection to storing the response.
func HopOf(resp *http.Response) (Hop, bool) {
	if resp == nil || resp.Request == nil {
		return Hop{}, false
	}
	hop, ok := resp.Request.Context().Value(hopKey{}).(*Hop)
	if !ok {
		return Hop{}, false
	}
	return *hop, true
}
