package proxy

import (
	"sync"
	"sync/atomic"
	"time"

	"github.com/cachetier/cachetier/internal/upstream"
)

const defaultTimeout = 5 * time.Minute

// A watchdog notices that an exchange has stopped moving. Progress only notes
// the time, so a busy exchange never touches the timer.
type watchdog struct {
	idle, header time.Duration // the limits during a transfer, and between transfers
	began        time.Time
	moved        atomic.Int64 // when a byte last did, as a Duration since began
	transfers    atomic.Int32 // in progress; with none, the wait is for a response

	mu      sync.Mutex
	timer   *time.Timer // nil once stopped
	watched watched
}

// watched is what a watchdog needs of an exchange.
type watched interface {
	sinceDelivery() time.Duration
	expire(timeoutError)
}

// start arranges for w.expire to be called at most once, and never after stop.
func (d *watchdog) start(idle, header time.Duration, w watched) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.idle, d.header = upstream.TimeoutOr(idle, defaultTimeout), upstream.TimeoutOr(header, defaultTimeout)
	d.watched = w
	d.began = time.Now()
	d.timer = time.AfterFunc(min(d.idle, d.header), d.check)
}

func (d *watchdog) progress() { d.moved.Store(int64(time.Since(d.began))) }

func (d *watchdog) beginTransfer() {
	d.progress()
	d.transfers.Add(1)
}

func (d *watchdog) endTransfer() {
	d.progress()
	d.transfers.Add(-1)
}

func (d *watchdog) check() {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.timer == nil {
		return
	}
	limit, err := d.header, errNoResponse
	if d.transfers.Load() > 0 {
		limit, err = d.idle, errIdle
	}
	left := time.Duration(d.moved.Load()) + limit - time.Since(d.began)
	if left <= 0 && err == errIdle {
		left = limit - d.watched.sinceDelivery()
	}
	if left > 0 {
		d.timer.Reset(min(left, d.idle, d.header)) // the other limit may apply by then
		return
	}
	d.watched.expire(err)
}

func (d *watchdog) stop() {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.timer.Stop()
	d.timer = nil
}
