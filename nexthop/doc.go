// Package nexthop decides where an HTTP request goes next in a cache
// hierarchy, as Apache Traffic Server (ATS) would.
//
// A [Strategy] turns a [Request] into a [Route]: hops in order, and a
// [Decision] for the [Outcome] of each. Packages parentconfig and strategy load
// strategies from ATS's files, and [NewPool] builds one in Go.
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
// Choosing touches no network, starts no goroutine and logs nothing. The first
// hop costs no lock and no allocation. What is up is kept apart, in a
// [hoststatus.Table], so a [Reloader] can swap strategies without losing it.
// [Explain] says why a request goes where it does.
package nexthop
