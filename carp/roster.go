package carp

import (
	"cmp"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/cachetier/cachetier/hoststatus"
)

// A roster is an Array with what a Node knows of its members.
type roster struct {
	*Array
	health *hoststatus.Table
	states []*memberState // by member
	byID   map[string]*memberState
	source netip.Addr // this host's address, if it is listed by one

	located sync.Once // the members' names have been looked up
}

// A memberState outlives a reload.
type memberState struct {
	addrs                   atomic.Pointer[[]netip.Addr] // nil until known
	lastCheck               atomic.Pointer[checkTime]
	forwarded, notForwarded atomic.Uint64
}

func newRoster(a *Array, ownHealth *hoststatus.Table, old *roster) *roster {
	ro := &roster{Array: a, health: cmp.Or(a.opts.Health, ownHealth), byID: map[string]*memberState{}}
	for _, m := range a.members {
		state := new(memberState)
		if old != nil && old.byID[m.id] != nil {
			state = old.byID[m.id]
		}
		if ip, err := netip.ParseAddr(m.Host); err == nil {
			state.addrs.Store(&[]netip.Addr{plainAddr(ip)})
			if m.self {
				ro.source = ip
			}
		}
		ro.states, ro.byID[m.id] = append(ro.states, state), state
	}
	return ro
}

func plainAddr(ip netip.Addr) netip.Addr { return ip.Unmap().WithZone("") }

func (s *memberState) knownAddrs() []netip.Addr {
	if addrs := s.addrs.Load(); addrs != nil {
		return *addrs
	}
	return nil
}

func (ro *roster) hasAddr(ip netip.Addr) bool {
	return slices.ContainsFunc(ro.states, func(s *memberState) bool { return slices.Contains(s.knownAddrs(), ip) })
}

// retire clears the verdicts that no probe of next would ever lift.
func (ro *roster) retire(next *roster) {
	if ro.cfg.HealthCheck == "" {
		return
	}
	for _, m := range ro.members {
		if next.health != ro.health || next.cfg.HealthCheck == "" || next.byID[m.id] == nil {
			ro.health.SetUp(m.id, hoststatus.Active)
		}
	}
}
