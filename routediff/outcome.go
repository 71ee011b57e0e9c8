package routediff

import (
	"slices"
	"strconv"

	"github.com/cachetier/cachetier/atsconfig"
	"github.com/cachetier/cachetier/internal/dryrun"
	"github.com/cachetier/cachetier/internal/hostname"
	"github.com/cachetier/cachetier/nexthop"
)

const direct = "direct"

// An outcome is what one strategy does with one request.
type outcome struct {
	pool          *nexthop.Pool
	rule, remap   Rule
	first, second string
	mayGoDirect   bool

	answered bool   // a folder gives a status, and no hop
	sent     string // what a folder makes of the request
}

func (o *outcome) atParent() bool {
	return !o.answered && o.first != direct && o.first != dryrun.Nowhere
}

// follow routes a request, and takes a turn of a Strict or Latched policy.
func follow(s nexthop.Strategy, req nexthop.Request) outcome {
	o, route := prepare(s, req)
	if !o.answered {
		first, second := dryrun.FirstTwo(route)
		o.first, o.second = hostname.Lower(first), hostname.Lower(second)
	}
	return o
}

// peek finds only the first hop, and changes nothing.
func peek(s nexthop.Strategy, req nexthop.Request) outcome {
	o, route := prepare(s, req)
	if hop, ok := route.Peek(); ok {
		o.first = hostname.Lower(hop.String())
	}
	return o
}

func prepare(s nexthop.Strategy, req nexthop.Request) (o outcome, route nexthop.Route) {
	o.first, route = dryrun.Nowhere, s.Route(req)
	if o.pool = route.Pool(); o.pool != nil {
		o.rule, o.mayGoDirect = Rule{o.pool.Name(), o.pool.Source()}, o.pool.MayGoDirect()
	} else {
		o.mayGoDirect = slices.ContainsFunc(route.Hops(), func(h nexthop.Hop) bool { return h.Direct })
	}
	if folder := folderOf(s); folder != nil {
		m := folder.Map(req)
		o.remap, o.sent = Rule{m.Rule.Text, m.Rule.Position}, m.Host+" "+m.Request.URL.String()
		if o.answered = m.Status != 0; o.answered {
			o.first, o.sent = "status "+strconv.Itoa(m.Status), m.Location
		}
	}
	return o, route
}

func folderOf(s nexthop.Strategy) *atsconfig.Folder {
	if live, ok := s.(*nexthop.Reloader); ok {
		s = live.Current()
	}
	folder, _ := s.(*atsconfig.Folder)
	return folder
}

func parentSet(pool *nexthop.Pool) []string {
	if pool == nil {
		return nil
	}
	addrs := pool.Parents()
	for i, addr := range addrs {
		addrs[i] = hostname.Lower(addr)
	}
	slices.Sort(addrs)
	return addrs
}
