package nexthop

import (
	"context"
	"errors"
	"net/http"
	"strconv"

	"github.com/cachetier/cachetier/internal/upstream"
)

// An Outcome is how an attempt ended: a response's status code, such as
// Outcome(503), or one of the constants.
type Outcome int

// The ways in which an attempt gets no response.
const (
	NoConnection Outcome = -1 - iota // nothing was sent: DNS, connecting or TLS failed
	Timeout                          // sent, and no answer in time
	Broken                           // sent, and the connection broke
	Canceled                         // the caller gave up, which says nothing about the hop
)

// String returns the status code, or a few words.
func (o Outcome) String() string {
	switch o {
	case NoConnection:
		return "no connection"
	case Timeout:
		return "timeout"
	case Broken:
		return "broken connection"
	case Canceled:
		return "canceled"
	}
	return strconv.Itoa(int(o))
}

// OutcomeOf classifies the result of a round trip. Unless the error shows that
// no connection was made, it assumes that the request was sent. A context's
// deadline is a Timeout; if it was the caller's own, report Canceled instead.
func OutcomeOf(resp *http.Response, err error) Outcome {
	switch {
	case err == nil && resp != nil:
		return Outcome(resp.StatusCode)
	case err == nil:
		return Broken
	case errors.Is(err, context.Canceled):
		return Canceled
	case upstream.NeverConnected(err):
		return NoConnection
	case upstream.IsTimeout(err):
		return Timeout
	}
	return Broken
}
