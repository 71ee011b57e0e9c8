// Package nexthop decides where an HTTP request goes next in a cache
// hierarchy, as Apache Traffic Server (ATS) would.
//
// A hop is one place to send a request: a parent, which is an upstream server
// that the config names, or the origin itself. A [Strategy] turns a [Request]
// into a [Route], which gives hops in order and makes a [Decision] about the
// [Outcome] of each. Packages parentconfig, strategy and atsconfig load
// strategies from ATS's files, and [NewPool] builds one in Go. docs/glossary.md
// explains the other words used here.
//
// Most programs give a strategy to a [Transport], which sends requests and
// fails over:
//
//	client := &http.Client{Transport: &nexthop.Transport{Strategy: rules}}
//
// A proxy with its own way of sending follows the route itself:
//
//	route := rules.Route(nexthop.RequestFrom(r))
//	for hop, ok := route.Next(); ok; hop, ok = route.Next() {
//		resp, err = send(hop, r)
//		if !route.Report(nexthop.OutcomeOf(resp, err)).Retry {
//			break
//		}
//	}
//
// Choosing a hop touches no network, starts no goroutine and logs nothing. The
// first hop costs no lock and no allocation. The parents' health is kept apart
// from the strategy, in a [hoststatus.Table], so a [Reloader] can swap
// strategies without losing it. [Explain] says why a request goes where it does.
package nexthop
