package nexthop

import (
	"strings"

	"github.com/cachetier/cachetier/internal/oneline"
	"github.com/cachetier/cachetier/internal/upstream"
)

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
	return len(e.Attempts) > 0 && upstream.IsTimeout(e.Attempts[len(e.Attempts)-1].Err)
}
