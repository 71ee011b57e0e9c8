package main

import (
	"context"
	"log/slog"
	"maps"
	"net/http"
	"net/http/httputil"
	"net/netip"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/cachetier/cachetier/carp"
	"github.com/cachetier/cachetier/internal/hostname"
	"github.com/cachetier/cachetier/nexthop"
	httpproxy "github.com/cachetier/cachetier/proxy"
)

const carpRouted = "ATS-Carp-Routed"

// withCARP has h place each request that it admits, if this host is in an array.
func (p *proxy) withCARP(h *httpproxy.Handler) (http.Handler, error) {
	if p.carpPath == "" {
		if p.carpListen != "" || p.carpTrust != nil || p.carpDump {
			return nil, usagef("-carp-listen, -carp-trust and -carp-dump need -carp")
		}
		return h, nil
	}
	node, err := carp.NewNode(func() (*carp.Array, error) { return p.carpLoader().Load(p.carpPath) })
	if err != nil {
		return nil, err
	}
	node.Trusted, node.TLSConfig = p.carpTrust, p.transport.Base.(*http.Transport).TLSClientConfig.Clone()
	node.ConnectTimeout, node.ResponseHeaderTimeout = p.connectTimeout, p.responseTimeout
	if p.responseTimeout > 0 { // long enough for the owner to report a silent origin
		node.ResponseHeaderTimeout += max(p.connectTimeout, time.Second)
	}
	node.OnReload = func(a *carp.Array, err error) {
		if err != nil {
			p.logReloadFailure(err)
			return
		}
		p.logArray(a)
	}
	node.OnPlace = func(r *http.Request, place carp.Placement) {
		if place.ForwardedTo != "" {
			noteAttempt(r.Context(), place.ForwardedTo)
		}
		p.log.LogAttrs(r.Context(), slog.LevelDebug, "placed", slog.String("status", place.Status()), slog.String("member", place.ForwardedTo))
	}
	p.logArray(node.Array())
	p.stats.carp = node
	p.tasks = append(p.tasks, func(ctx context.Context) error {
		defer node.CloseIdleConnections()
		return node.Run(ctx)
	})
	p.reloadFile(p.carpPath, node.Reload)
	remap := p.remapper(h.Origin)
	h.Middleware = func(next http.Handler) http.Handler {
		return liftReadTimeout(&carp.Handler{Node: node, Next: p.fromMembers(next), Remap: remap, Dump: p.carpDump, ErrorHandler: p.fail})
	}
	if h.Origin == nil {
		return withMembersScheme(h), nil
	}
	h.Origin, h.Rewrite = nil, keepRemapped
	return h, nil
}

// remapper returns a function that points a request at the origin, if there is
// one. The array's mode decides when that is done, and by which member.
func (p *proxy) remapper(origin *url.URL) func(*http.Request) bool {
	return func(r *http.Request) bool {
		if origin == nil {
			return true
		}
		clientHost := r.Host
		httpproxy.SetOrigin(r, origin)
		r.Header = maps.Clone(r.Header)
		r.Header.Set("X-Forwarded-Host", clientHost)
		if p.preserveHost {
			r.Host = clientHost
		}
		return true
	}
}

// keepRemapped sends a request where remapper pointed it, here or on a member.
func keepRemapped(r *httputil.ProxyRequest) {
	r.Out.URL.Scheme, r.Out.URL.Host = r.In.URL.Scheme, r.In.URL.Host
	r.Out.Header["X-Forwarded-Host"] = r.In.Header["X-Forwarded-Host"]
}

// withMembersScheme lets a forward proxy admit a request from a member, which
// may name the origin in Host alone.
func withMembersScheme(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Scheme == "" && r.Method != http.MethodConnect && r.Header.Get(carpRouted) != "" {
			r = new(*r) // not Clone, whose Trailer would never be filled in
			r.URL = new(*r.URL)
			r.URL.Scheme = "http"
		}
		next.ServeHTTP(w, r)
	})
}

func (p *proxy) logArray(a *carp.Array) {
	cfg := a.Config()
	p.log.Info("array loaded", "members", len(cfg.Members), "mode", cfg.Mode.String())
	p.logWarnings(a.Warnings())
	if len(p.options.Self.Names) == 0 {
		p.log.Warn("without -self, this proxy owns no URL and forwards them all")
	}
	if cfg.Mode == carp.PostRemap && p.transport.Strategy != nil {
		p.log.Warn("in post-remap mode the owner of a forwarded request goes to the origin, past the parents")
	}
	port := ":" + strconv.Itoa(int(cfg.ForwardPort))
	if cfg.Mode == carp.PostRemap && !strings.HasSuffix(p.listenAddr, port) && !strings.HasSuffix(p.carpListen, port) {
		p.log.Warn("nothing listens on allowfwdport; set -carp-listen")
	}
}

// fromMembers answers the members' health checks, which ask whether this proxy
// is up and not whether its origin is. It routes a forward by its first client.
func (p *proxy) fromMembers(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		place, _ := carp.PlacementOf(r.Context())
		clients := strings.Join(r.Header["X-Forwarded-For"], ",")
		switch {
		case !place.Routed:
		case clients == "" && p.isHealthCheck(r):
			w.Header().Set("Cache-Control", "no-store")
			return
		default:
			req := nexthop.RequestFrom(r)
			if client, err := netip.ParseAddr(strings.TrimSpace(clients[strings.LastIndexByte(clients, ',')+1:])); err == nil {
				req.Client = client
			}
			r = r.WithContext(nexthop.WithRequest(r.Context(), req))
		}
		next.ServeHTTP(w, r)
	})
}

func (p *proxy) isHealthCheck(r *http.Request) bool {
	_, rest, _ := strings.Cut(p.stats.carp.Array().Config().HealthCheck, "://")
	_, path, _ := strings.Cut(rest, "/")
	fixed, _, templated := strings.Cut("/"+path, "{")
	return r.RequestURI == fixed || templated && strings.HasPrefix(r.RequestURI, fixed)
}

// mayBeMember reports whether a tunnel might reach a member, which would trust
// it for coming from this host. A host has many names, so the port decides,
// unless it is the one that most tunnels need.
func (p *proxy) mayBeMember(host string, port uint16) bool {
	if p.stats.carp == nil {
		return false
	}
	cfg := p.stats.carp.Array().Config()
	return port == cfg.ForwardPort || slices.ContainsFunc(cfg.Members, func(m carp.Member) bool {
		return m.Port == port && (m.Port != 443 || hostname.Canonical(m.Host) == hostname.Canonical(host))
	})
}
