package atsconfig

import (
	"net/http"
	"regexp"
	"strings"

	"github.com/cachetier/cachetier/diag"
	"github.com/cachetier/cachetier/internal/hostname"
	"github.com/cachetier/cachetier/nexthop"
	"github.com/cachetier/cachetier/parentconfig"
)

// A selection is the Strategy of one Mapping: the rule's strategy or
// parent.config, unless the request bypasses the parents.
type selection struct {
	folder *Folder
	rule   *rule

	uncacheable string    // why ATS would not look in its cache, if it would not
	bypass      bool      // go direct, unless the parents are origins
	causes      []setting // of the two above
	bareQuery   bool      // the client's URL ended in "?", which version 9 hashes
}

// findBypass decides whether the rewritten request, whose URL is u, may use a proxy.
func (f *Folder) findBypass(s *selection, req *nexthop.Request, u *nexthop.URL) {
	settings := s.rule.settings
	switch {
	case !settings.on(cacheHTTP):
		s.uncacheable, s.causes = "the cache is turned off", []setting{cacheHTTP}
	case !mayBeCached(req.Method):
		s.uncacheable = "its method is not cacheable"
	case req.WebSocket || isWebSocket(u.Scheme):
		s.uncacheable = "it opens a WebSocket"
	case req.Range && !settings.on(rangeLookup):
		s.uncacheable, s.causes = "it asks for a range", []setting{rangeLookup}
	case !settings.on(cacheDynamic) && f.looksDynamic(&req.URL, u) && !f.hasTTL(*req, u):
		s.uncacheable, s.causes = "its URL looks dynamic", []setting{cacheDynamic}
	default:
		return
	}
	if req.Method == http.MethodConnect && settings.on(noConnectParent) {
		s.bypass, s.causes = true, []setting{noConnectParent}
		return
	}
	s.bypass, s.causes = settings.on(bypassParent) && !settings.on(noDNS), append(s.causes, bypassParent)
}

func mayBeCached(method string) bool {
	switch strings.ToUpper(method) {
	case "", http.MethodGet, http.MethodHead, http.MethodPost, http.MethodPut, http.MethodDelete, "PURGE", "PUSH":
		return true
	}
	return false
}

func (f *Folder) looksDynamic(sent, rewritten *nexthop.URL) bool {
	path := hostname.Lower(rewritten.Path)
	return sent.Query != "" || sent.ForceQuery || f.version == ATS9 && strings.Contains(sent.Path, ";") ||
		strings.HasSuffix(path, "asp") && path != "/asp" || strings.Contains(path, "cgi")
}

// hasTTL reports whether cache.config gives the request a ttl-in-cache.
func (f *Folder) hasTTL(req nexthop.Request, u *nexthop.URL) bool {
	if f.timed == nil {
		return false
	}
	req.URL, req.Remapped, req.Resolve = *u, true, nil
	route := f.timed.Route(req)
	return route.Pool().Source().Line > 0
}

// readCacheRules reads the lines of cache.config that exempt a URL from looking
// dynamic, if that matters. They match requests as those of parent.config do.
func (b *builder) readCacheRules() {
	const name = "cache.config"
	matters := !b.settings.on(cacheDynamic) || b.selecting != nil
	for _, r := range b.folder.rules {
		matters = matters || !r.settings.on(cacheDynamic)
	}
	if !matters || !b.files.has(name) {
		return
	}
	text, _ := b.read(b.files.path(name))
	ttl := regexp.MustCompile(`(?i)(^|\s)ttl-in-cache="?[0wdhms]*[1-9]`)
	actions := regexp.MustCompile(`(?i)(^|\s)(action|ttl-in-cache|pin-in-cache|revalidate|cache-responses-to-cookies)=\S*`)
	var rules strings.Builder
	for _, line := range text.AllLines() {
		if line = strings.TrimSpace(line); !strings.HasPrefix(line, "#") {
			b.cacheDestIP = b.cacheDestIP || strings.Contains(hostname.Lower(line), "dest_ip=")
			if ttl.MatchString(line) {
				rules.WriteString("go_direct=true " + actions.ReplaceAllString(line, ""))
			}
		}
		rules.WriteByte('\n')
	}
	timed, err := parentconfig.Loader{Options: b.Options, Lenient: true}.Parse(text.Name, strings.NewReader(rules.String()))
	if !b.report.Add(nil, err) {
		return
	}
	b.folder.timed = timed
	for _, w := range timed.Warnings() {
		if w.Kind == diag.Invalid { // ATS drops a bad line too
			b.report.Warnf(w.Position, diag.NoEffect, "%s", w.Message)
		}
	}
}

// chosen returns the rule's strategy, and the request as that must see it.
func (s *selection) chosen(req nexthop.Request) (nexthop.Strategy, nexthop.Request) {
	req.URL.ForceQuery = s.bareQuery
	if s.rule.settings.on(noDNS) {
		req.Resolve = nil
	}
	if s.rule.pool != nil {
		return s.rule.pool, req
	}
	return s.folder.parents, req
}

// isLocal reports whether ATS refuses to send requests for a host to a parent.
//
// ATS oddity: that is so for this one spelling, and not for localhost.
func isLocal(host string) bool { return host == "127.0.0.1" }

// goesDirect reports whether a request that the pool would take passes it by.
func (s *selection) goesDirect(pool *nexthop.Pool, req *nexthop.Request) bool {
	// ATS oddity: version 9 does not ask whether a strategy's parents are origins.
	exempt := pool.HasOrigins() && (s.rule.pool == nil || s.folder.version >= ATS10)
	return isLocal(req.URL.Host) || s.bypass && !exempt
}

// adjust returns the pool that really takes a request that matched pool.
func (s *selection) adjust(pool *nexthop.Pool, req *nexthop.Request) *nexthop.Pool {
	if s.goesDirect(pool, req) {
		pool = s.folder.direct
	}
	if s.rule.override != nil {
		pool = pool.With(*s.rule.override)
	}
	return pool
}

// Route implements [nexthop.Strategy].
func (s *selection) Route(req nexthop.Request) nexthop.Route {
	strategy, req := s.chosen(req)
	route := strategy.Route(req)
	if pool := s.adjust(route.Pool(), &req); pool != route.Pool() {
		return pool.Route(req)
	}
	return route
}
