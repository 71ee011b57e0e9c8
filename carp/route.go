package carp

import (
	"cmp"
	"net/http"
	"slices"
	"strings"

	"github.com/cachetier/cachetier/internal/hostname"
	"github.com/cachetier/cachetier/nexthop"
)

// maxForwards bounds the time that one request can spend on dead members.
const maxForwards = 8

// A route is the way of one request to its owner.
type route struct {
	roster *roster
	url    nexthop.URL // what was ranked
	ahead  []int       // the members to try before serving it here
	self   int         // this host, or -1 if it is not a member that is up
	owner  bool        // this host is one of the owners
	kept   bool        // the request has been counted as served here
	proxy  bool        // the client sent an absolute URL, so the owner gets one
}

// plan ranks a request. If it has no route to follow, the request is to be
// served here with the placement returned.
func (n *Node) plan(ro *roster, r *http.Request, c claim) (*route, Placement) {
	if c.routed {
		n.counts.routed.Add(1)
		return nil, Placement{Routed: true, MayStore: true}
	}
	u, ok := ro.urlOf(r)
	if !ok || ro.exemption(r.Method, &u, c.carpable) != "" {
		n.counts.exempt.Add(1)
		return nil, Placement{MayStore: ok}
	}
	isSelf := func(i int) bool { return ro.members[i].self }
	standing := ro.standing(u, ro.health)
	rt := &route{roster: ro, url: u, ahead: standing, self: -1, owner: slices.ContainsFunc(ro.owners(standing), isSelf)}
	if place := slices.IndexFunc(standing, isSelf); place >= 0 {
		rt.ahead, rt.self = standing[:place], standing[place]
	}
	if len(rt.ahead) == 0 {
		return nil, n.keep(rt)
	}
	rt.ahead = rt.ahead[:min(len(rt.ahead), maxForwards)]
	return rt, Placement{}
}

// keep counts a ranked request that is served here.
func (n *Node) keep(rt *route) Placement {
	if !rt.kept {
		n.counts.notForwarded.Add(1)
		if rt.self >= 0 {
			rt.roster.states[rt.self].notForwarded.Add(1)
		}
	}
	return Placement{MayStore: rt.self >= 0}
}

// urlOf returns the URL that decides r's owner, and whether it can be forwarded.
func (a *Array) urlOf(r *http.Request) (nexthop.URL, bool) {
	u := nexthop.RequestFrom(r).URL
	host, port, ok := splitAuthority(cmp.Or(r.URL.Host, r.Host))
	if r.Host != "" && ok {
		host, port, ok = splitAuthority(r.Host)
	}
	if a.cfg.Mode == PreRemap {
		u.Host, u.Port = host, port
	}
	return u, ok && (u.Scheme == "http" || u.Scheme == "https") && u.Path != "*"
}

func splitAuthority(authority string) (host string, port uint16, ok bool) {
	host, port, err := hostname.Split(strings.TrimSuffix(authority, ":"))
	bareIPv6 := strings.Contains(host, ":") && authority[0] != '['
	return host, port, err == nil && !bareIPv6
}
