package main

import (
	"flag"
	"net"
	"net/http"
	"net/netip"
	"slices"
	"strings"

	"github.com/cachetier/cachetier/collapse"
	"github.com/cachetier/cachetier/nexthop"
)

type collapseFlags struct {
	collapse bool
}

func (f *collapseFlags) define(flags *flag.FlagSet) {
	flags.BoolVar(&f.collapse, "collapse", false, "turn concurrent requests for one object into one fetch")
}

// withCollapse puts collapsing in front of upstream, if it is turned on.
func (p *proxy) withCollapse(upstream http.RoundTripper) http.RoundTripper {
	if !p.collapse {
		return upstream
	}
	p.stats.collapse = &collapse.Transport{Base: upstream, Options: collapse.Options{Key: p.collapseKey}}
	return p.stats.collapse
}

// collapseKey keeps apart requests for different sites, and those that different
// rules route. One that has looped back goes alone, or it would wait for itself.
func (p *proxy) collapseKey(r *http.Request) string {
	self := p.transport.Self.String()
	if slices.ContainsFunc(r.Header["Via"], func(via string) bool { return strings.Contains(via, self) }) {
		return ""
	}
	key := collapse.DefaultKey(r) + r.Header.Get("X-Forwarded-Host") + " "
	if p.transport.Strategy == nil {
		return key
	}
	req := nexthop.RequestFrom(r)
	req.Resolve = func(host string) []netip.Addr {
		addrs, _ := net.DefaultResolver.LookupNetIP(r.Context(), "ip", host) // none match no dest_ip rule
		return addrs
	}
	if route := p.transport.Strategy.Route(req); route.Pool() != nil {
		key += route.Pool().Name()
	}
	return key
}
