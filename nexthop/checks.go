package nexthop

import "github.com/cachetier/cachetier/hoststatus"

// Checks returns the health checks of the parents of s that have a
// HealthCheckURL, for a [hoststatus.Checker]. s must be an [Inspector].
//
// A host gets one check however many pools name it, and that check uses the
// first URL configured. The exception is a host that some pool lists on several
// ports. Those are different servers, so each port gets its own check.
func Checks(s Strategy) []hoststatus.Check {
	var layouts []*layout
	seenLayout, manyPorts := map[*layout]bool{}, map[string]bool{}
	for _, p := range poolsOf(s) {
		if p == nil || p.plan == nil || seenLayout[p.plan.layout] {
			continue
		}
		l := p.plan.layout
		seenLayout[l], layouts = true, append(layouts, l)
		hosts := map[string]bool{}
		for _, m := range l.members {
			if hosts[m.host] {
				manyPorts[m.host] = true
			}
			hosts[m.host] = true
		}
	}
	var checks []hoststatus.Check
	checked := map[string]bool{}
	for _, l := range layouts {
		for _, m := range l.members {
			host := m.host
			if manyPorts[host] {
				host = m.key
			}
			if m.checkURL != "" && !checked[host] {
				checked[host] = true
				checks = append(checks, hoststatus.Check{Host: host, URL: m.checkURL})
			}
		}
	}
	return checks
}
