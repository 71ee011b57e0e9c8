package nexthop

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"net"
	"net/http"
	"net/http/httptrace"
	"net/url"
	"syscall"

	"github.com/cachetier/cachetier/internal/hostname"
)

// progress is what net/http's callbacks and the dialer have shown of an attempt.
type progress struct {
	traced    bool // a connection was asked for
	dial      dialStage
	connected bool // and was got
	reused    bool
	http2     bool
	conn      *watchedConn // nil if the connection is not one of ours
	writes    int64        // conn's count when it was got
	replays   int          // times that net/http wrote to a connection, then asked for another
	aborted   error        // why the attempt was cut short
	bodyErr   error        // the caller's body failed
}

type dialStage uint8

const (
	notDialing dialStage = iota
	dialing
	askedForTunnel
	inTunnel
)

func (a *attempt) reach(stage dialStage) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.dial = stage
}

func (p *progress) wrote() bool {
	return p.connected && (p.conn == nil || p.conn.writes.Load() != p.writes)
}

var (
	errReplay   = errors.New("the connection broke after the request was sent")
	errDiverted = errors.New("nexthop: Base would send the request to the proxy in the environment; clear its Proxy")
)

func (a *attempt) getConn(addr string) {
	// When a kept connection breaks, net/http sends a request again if it is safe
	// or has an Idempotency-Key, for as long as it has idle connections.
	const maxReplays = 2

	diverted := a.transport.senders.foreign != nil && divertedTo(addr, &a.url)
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.wrote() {
		// HTTP/2 replays only what the server says it did not act on.
		if a.replays++; a.conn != nil && !a.http2 && (a.repeat != wheneverDue || a.replays > maxReplays) {
			a.abort(errReplay)
		}
	}
	a.traced, a.connected = true, false
	a.arm(a.transport.connectTimeout())
	if diverted {
		a.abort(errDiverted)
	}
}

func (a *attempt) gotConn(info httptrace.GotConnInfo) {
	conn, http2 := info.Conn, false
	if secure, ok := conn.(*tls.Conn); ok {
		conn, http2 = secure.NetConn(), secure.ConnectionState().NegotiatedProtocol == "h2"
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	if errors.Is(a.aborted, errDiverted) || errors.Is(a.aborted, errReplay) {
		conn.Close() // canceling alone could lose the race with the write
	}
	a.traced, a.connected, a.reused, a.http2 = true, true, info.Reused, http2
	if a.conn, _ = conn.(*watchedConn); a.conn != nil {
		a.writes = a.conn.writes.Load()
	}
	a.arm(a.transport.headerTimeout())
}

// divertedTo reports whether addr is the environment's proxy for u.
func divertedTo(addr string, u *url.URL) bool {
	proxy, err := http.ProxyFromEnvironment(&http.Request{URL: u})
	return err == nil && proxy != nil && addr != u.Host &&
		(addr == proxy.Host || addr == hostname.Join(proxy.Hostname(), hostname.DefaultPort(proxy.Scheme)))
}

// classify says how a failed attempt ended. Canceled stands for every fault
// that is the caller's own.
func (a *attempt) classify(p *progress, err error) result {
	if p.aborted != nil {
		err = p.aborted
	}
	switch {
	case p.bodyErr != nil:
		return result{outcome: Canceled, err: p.bodyErr}
	case errors.Is(err, errDiverted), !p.traced && a.transport.senders.foreign == nil:
		return result{outcome: Canceled, err: err}
	case !p.traced:
		return result{outcome: OutcomeOf(nil, err), err: err}
	case errors.Is(err, errReplay), p.replays > 0 && a.repeat != wheneverDue:
		return result{outcome: Broken, err: err}
	case !p.connected:
		return a.classifyDial(p.dial, err)
	case OutcomeOf(nil, err) == Timeout:
		return result{outcome: Timeout, err: err}
	}
	unsent := !p.wrote()
	a.stale = unsent && p.reused
	return result{Broken, nuance{unsent: unsent, blameless: unsent}, err}
}

// classifyDial takes care that a client cannot mark a parent down by its choice
// of origin.
func (a *attempt) classifyDial(stage dialStage, err error) result {
	var refused tunnelRefusedError
	switch {
	case errors.As(err, &refused):
		return result{Outcome(refused), nuance{unsent: true}, err}
	case stage == askedForTunnel:
		return result{Broken, nuance{unsent: true}, err} // the origin may be what is slow
	case stage == inTunnel:
		return result{NoConnection, nuance{blameless: true}, err}
	}
	queued := stage == notDialing && a.transport.senders.foreign == nil && errors.Is(err, errConnectTimeout)
	wrongName := a.url.Hostname() != a.hop.Host() && refusedName(err)
	return result{NoConnection, nuance{blameless: queued || wrongName || outOfResources(err)}, err}
}

// refusedName reports whether a TLS server may simply not serve the name asked for.
func refusedName(err error) bool {
	var (
		mismatch x509.HostnameError
		alert    *net.OpError
	)
	return errors.As(err, &mismatch) || errors.As(err, &alert) && alert.Op == "remote error"
}

func outOfResources(err error) bool {
	return errors.Is(err, syscall.EMFILE) || errors.Is(err, syscall.ENFILE) || errors.Is(err, syscall.ENOBUFS) || errors.Is(err, syscall.ENOMEM)
}
