package icp

import (
	"slices"
	"time"

	"github.com/cachetier/cachetier/hoststatus"
	"github.com/cachetier/cachetier/nexthop"
)

const (
	fetchScope = "icp"

	// A peer that fails this many fetches in a row, within fetchRetryTime, is not
	// used until that time has passed.
	maxFailedFetches = 5
	fetchRetryTime   = 5 * time.Minute
)

// fetchHealth knows which peers answer ICP but not HTTP. It keeps them as
// markdowns, so that nexthop decides what counts and hands out the probes.
type fetchHealth struct{ table hoststatus.Table }

// failing reports whether p has failed, and has not answered a fetch since.
func (h *fetchHealth) failing(p Peer) bool {
	view := h.table.View(fetchScope)
	return !h.table.AllUp() && view.HasMarkdown(p.httpAddr().String())
}

// resting reports whether p is failing, and not yet due for another try.
func (h *fetchHealth) resting(p Peer) bool {
	view := h.table.View(fetchScope)
	return !h.table.AllUp() && view.MarkedDown(p.httpAddr().String())
}

// succeeded starts the count again. A slow origin can time a parent's fetch out,
// so only an unbroken run of failures is evidence.
func (h *fetchHealth) succeeded(addr string) {
	h.table.Retain(fetchScope, func(other string) bool { return other != addr })
}

func (h *fetchHealth) retain(peers []Peer) {
	h.table.Retain(fetchScope, func(addr string) bool {
		return slices.ContainsFunc(peers, func(p Peer) bool { return p.httpAddr().String() == addr })
	})
}

// A peerStrategy routes to its peers, in order.
type peerStrategy struct {
	peers  []Peer
	health *fetchHealth
}

func (s peerStrategy) Route(req nexthop.Request) nexthop.Route {
	parents := make([]nexthop.Parent, len(s.peers))
	for i, p := range s.peers {
		parents[i] = nexthop.Parent{Host: p.IP.String(), Port: p.HTTPPort}
	}
	// A failure leaves a nil pool, which has no hops, and the request goes to Base.
	pool, _ := nexthop.NewPool(nexthop.Config{Name: fetchScope, Groups: [][]nexthop.Parent{parents}}, nexthop.Options{
		Health: &s.health.table, FailThreshold: maxFailedFetches, RetryTime: fetchRetryTime, CountTimeouts: true, NoLastResort: true,
	})
	req.Health = nil
	return pool.Route(req)
}
