package nexthop

import (
	"github.com/cachetier/cachetier/internal/fakenet"
	"github.com/cachetier/cachetier/internal/upstream"
)

// UseNetwork makes t resolve and dial in n.
func (t *Transport) UseNetwork(n *fakenet.Network) {
	t.network = upstream.Network{Lookup: n.Lookup, Dial: n.Dial}
}
