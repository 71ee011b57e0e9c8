package upstream

import (
	"context"
	"slices"
	"time"
)

// A knock is a dial that only finds out whether an address takes connections.
type knock struct {
	*dial
	listeners []listener
}

type listener struct {
	ctx    context.Context
	answer func(*Failure)
}

// Knock finds out whether addr takes connections, allowing it at least timeout. It
// calls answer once, on another goroutine, with nil if it does. Callers share dials,
// so a dead address gets about one a second however many ask. The end of ctx lets
// [Pool.CloseIdle] end the dial, and answer may then not be called.
func (p *Pool) Knock(ctx context.Context, addr string, timeout time.Duration, answer func(*Failure)) {
	p.mu.Lock()
	defer p.unlock()
	timeout = max(timeout, p.dialTimeout) // a brief dial is shared only briefly
	now, knocks := time.Now(), p.knocks[addr]
	if len(knocks) == 0 || !p.joinable(knocks[len(knocks)-1].dial, now) || knocks[len(knocks)-1].timeout < timeout {
		k := &knock{dial: p.newDial(ctx, addr, now, timeout)}
		k.wanted = func() bool {
			return slices.ContainsFunc(k.listeners, func(l listener) bool { return l.ctx.Err() == nil })
		}
		knocks = append(knocks, k)
		p.knocks[addr] = knocks
		go p.knock(addr, k)
	}
	k := knocks[len(knocks)-1]
	k.listeners = append(k.listeners, listener{ctx, answer})
}

func (p *Pool) knock(addr string, k *knock) {
	conn, f := p.dialer.reach(k.ctx, Target{Addr: addr})
	settled := []*knock{k}
	if f == nil {
		conn.Close()
	}
	p.mu.Lock()
	if f == nil {
		settled = slices.Clone(p.knocks[addr]) // a success also answers those who wait for older dials
	}
	var listeners []listener
	for _, k := range settled {
		if !p.endDial(k.dial) {
			listeners = append(listeners, k.listeners...)
		}
		p.knocks[addr] = without(p.knocks[addr], k)
	}
	if len(p.knocks[addr]) == 0 {
		delete(p.knocks, addr)
	}
	p.unlock()
	for _, l := range listeners {
		l.answer(f)
	}
}
