package nexthoptest

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"slices"
	"strings"
	"sync"

	"github.com/cachetier/cachetier/nexthop"
)

// A Transport is a scripted stand-in for the network, to be the Base of a
// [nexthop.Transport]. It answers at once: with 200 unless a script says
// otherwise, and with the hop's name as the body.
//
// The zero value is ready to use. It is safe for concurrent use.
type Transport struct {
	mu      sync.Mutex
	scripts map[string][]nexthop.Outcome
	always  map[string]nexthop.Outcome
	sent    []Exchange
}

// An Exchange is one attempt that a Transport saw.
type Exchange struct {
	Hop     nexthop.Hop
	Request *http.Request // as it was addressed to the hop; do not read its Body
	Body    []byte        // nil for NoConnection, which reads none of it
	Outcome nexthop.Outcome
}

// Script queues outcomes for a hop's next attempts.
func (t *Transport) Script(hop string, outcomes ...nexthop.Outcome) *Transport {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.scripts == nil {
		t.scripts = map[string][]nexthop.Outcome{}
	}
	t.scripts[hop] = append(t.scripts[hop], outcomes...)
	return t
}

// Always sets a hop's outcome for when its script is used up.
func (t *Transport) Always(hop string, outcome nexthop.Outcome) *Transport {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.always == nil {
		t.always = map[string]nexthop.Outcome{}
	}
	t.always[hop] = outcome
	return t
}

// Exchanges returns the attempts so far, in order.
func (t *Transport) Exchanges() []Exchange {
	t.mu.Lock()
	defer t.mu.Unlock()
	return slices.Clone(t.sent)
}

// Tried returns the name of each attempt's hop, in order.
func (t *Transport) Tried() []string {
	var hops []string
	for _, e := range t.Exchanges() {
		hops = append(hops, e.Hop.String())
	}
	return hops
}

// RoundTrip implements [http.RoundTripper]. A request that does not come from a
// nexthop.Transport counts as direct.
func (t *Transport) RoundTrip(r *http.Request) (*http.Response, error) {
	if r.Body != nil {
		defer r.Body.Close()
	}
	if r.Context().Err() != nil {
		return nil, context.Cause(r.Context())
	}
	resp := &http.Response{Request: r, Header: http.Header{}, Proto: "HTTP/1.1", ProtoMajor: 1, ProtoMinor: 1}
	hop, ok := nexthop.HopOf(resp)
	if !ok {
		hop.Direct = true
	}
	e := Exchange{Hop: hop, Request: r, Outcome: t.next(hop.String())}
	if r.Body != nil && e.Outcome != nexthop.NoConnection {
		var err error
		if e.Body, err = io.ReadAll(r.Body); err != nil {
			return nil, err
		}
	}
	t.mu.Lock()
	t.sent = append(t.sent, e)
	t.mu.Unlock()

	if e.Outcome <= 0 {
		return nil, failure(e.Outcome)
	}
	resp.StatusCode = int(e.Outcome)
	resp.Status = fmt.Sprint(resp.StatusCode, " ", http.StatusText(resp.StatusCode))
	resp.Body, resp.ContentLength = io.NopCloser(strings.NewReader(hop.String())), int64(len(hop.String()))
	return resp, nil
}

func (t *Transport) next(hop string) nexthop.Outcome {
	t.mu.Lock()
	defer t.mu.Unlock()
	if script := t.scripts[hop]; len(script) > 0 {
		t.scripts[hop] = script[1:]
		return script[0]
	}
	if outcome, ok := t.always[hop]; ok {
		return outcome
	}
	return http.StatusOK
}

// failure returns an error that [nexthop.OutcomeOf] reads as the outcome.
func failure(o nexthop.Outcome) error {
	switch o {
	case nexthop.NoConnection:
		return &net.OpError{Op: "dial", Net: "tcp", Err: errors.New("connection refused")}
	case nexthop.Timeout:
		return &net.OpError{Op: "read", Net: "tcp", Err: os.ErrDeadlineExceeded}
	case nexthop.Canceled:
		return context.Canceled
	}
	return io.ErrUnexpectedEOF
}
