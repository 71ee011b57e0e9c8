package nexthop

import (
	"errors"
	"io"
	"time"
)

// A watchdog ends an attempt that makes no progress. Moving a timer can wake
// another thread, so progress only moves the deadline, and the timer catches up
// if it ever fires. The attempt's mutex guards it.
type watchdog struct {
	timer    *time.Timer
	deadline time.Time
	paused   bool
}

func (a *attempt) startWatchdog(limit time.Duration) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.arm(limit)
	a.timer = time.AfterFunc(a.patrol(), a.bark)
}

// patrol is the longest that the timer may sleep: no deadline is set sooner.
func (a *attempt) patrol() time.Duration {
	return min(a.transport.connectTimeout(), a.transport.headerTimeout())
}

// arm sets the deadline. The caller holds a.mu.
func (a *attempt) arm(limit time.Duration) { a.deadline = time.Now().Add(limit) }

func (a *attempt) bark() {
	a.mu.Lock()
	defer a.mu.Unlock()
	switch left := time.Until(a.deadline); {
	case a.over:
	case a.paused:
		a.timer.Reset(max(a.patrol(), time.Millisecond))
	case left > 0:
		a.timer.Reset(min(left, a.patrol()))
	case a.traced && !a.connected:
		a.abort(errConnectTimeout)
	default:
		a.abort(errHeaderTimeout)
	}
}

// readBody reads the request's body with the watchdog paused: a slow caller is
// not a silent parent.
func (a *attempt) readBody(body *loan, p []byte) (int, error) {
	a.mu.Lock()
	a.paused = a.connected || !a.traced
	a.mu.Unlock()

	n, err := body.readChecked(p)

	a.mu.Lock()
	defer a.mu.Unlock()
	if err != nil && !errors.Is(err, io.EOF) {
		a.bodyErr = err
	}
	if a.paused {
		a.paused = false
		a.arm(a.transport.headerTimeout())
	}
	return n, err
}

type timeoutError string

const (
	errConnectTimeout timeoutError = "timeout while connecting"
	errHeaderTimeout  timeoutError = "timeout awaiting response headers"
)

func (e timeoutError) Error() string { return string(e) }
func (timeoutError) Timeout() bool   { return true }
