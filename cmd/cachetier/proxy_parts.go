package main

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/netip"
	"net/url"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/cachetier/cachetier/collapse"
	"github.com/cachetier/cachetier/hoststatus"
	"github.com/cachetier/cachetier/internal/conftext"
	"github.com/cachetier/cachetier/nexthop"
)

// assemble stacks the parts that are turned on. A request meets them in this
// order: CARP, collapsing, ICP, parents. So a URL's owner collapses the requests
// of the whole array.
func (p *proxy) assemble(ctx context.Context) (http.Handler, error) {
	if err := p.setUpHealth(); err != nil {
		return nil, err
	}
	if err := p.setUpTransport(); err != nil {
		return nil, err
	}
	if err := p.setUpParents(); err != nil {
		return nil, err
	}
	p.clearUncheckedHosts()
	upstream, err := p.withICP(ctx, &p.transport)
	if err != nil {
		return nil, err
	}
	if p.collapse {
		collapser := &collapse.Transport{Base: upstream, Options: collapse.Options{Key: p.collapseKey}}
		upstream, p.stats.collapse = collapser, collapser
	}
	handler, err := p.withCARP(p.forwarder(upstream))
	if err != nil {
		return nil, err
	}
	return p.admit(ctx, handler), nil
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

func (p *proxy) setUpTransport() error {
	base := &http.Transport{
		ForceAttemptHTTP2:     true,
		DisableCompression:    true, // a proxy passes the encoding through
		MaxIdleConns:          4096,
		MaxIdleConnsPerHost:   512,
		IdleConnTimeout:       90 * time.Second,
		ExpectContinueTimeout: time.Second,
	}
	if p.caPath != "" {
		pem, err := os.ReadFile(p.caPath)
		if err != nil {
			return err
		}
		base.TLSClientConfig = &tls.Config{RootCAs: x509.NewCertPool()}
		if !base.TLSClientConfig.RootCAs.AppendCertsFromPEM(pem) {
			return fmt.Errorf("%s holds no PEM certificate", p.caPath)
		}
	}
	t := &p.transport
	t.Base, t.Tunnel, t.Trace = base, p.tunnel, p.trace()
	t.ConnectTimeout, t.ResponseHeaderTimeout = p.connectTimeout, p.responseTimeout
	t.Self, t.MaxCycles = p.viaName(), p.maxCycles
	if p.parentAuthPath == "" {
		return nil
	}
	secret, err := readSecret(p.parentAuthPath)
	if err != nil {
		return err
	}
	user, password, ok := strings.Cut(secret, ":")
	if !ok {
		return fmt.Errorf("%s must hold user:password", p.parentAuthPath)
	}
	t.Credentials = func(nexthop.Hop) *url.Userinfo { return url.UserPassword(user, password) }
	return nil
}

func readSecret(path string) (string, error) {
	text, err := conftext.ReadFile(conftext.OS{}, path, 1<<20)
	secret := strings.TrimSpace(text.Body)
	if err == nil && secret == "" {
		err = fmt.Errorf("%s is empty", path)
	}
	return secret, err
}

func (p *proxy) setUpParents() error {
	if p.configPath == "" {
		return nil
	}
	file, err := identify(p.configPath, p.format)
	if err != nil {
		return err
	}
	if file.format == formatCARP && p.carpPath == "" {
		p.carpPath = p.configPath
		return nil
	}
	live, err := nexthop.NewReloader(func() (nexthop.Strategy, error) {
		cfg, err := p.load(file)
		if err != nil {
			return nil, err
		}
		p.logWarnings(cfg.Warnings())
		return choose(cfg, p.strategy, false)
	})
	if err != nil {
		return err
	}
	p.transport.Strategy = live
	p.reloadFile(file.path, live.Reload)
	if p.checkInterval > 0 {
		checker := &hoststatus.Checker{
			Table: &p.health, Interval: p.checkInterval, Base: p.probeTransport(),
			Checks: func() []hoststatus.Check { return nexthop.Checks(live) },
		}
		p.tasks = append(p.tasks, checker.Run)
	}
	return nil
}

// reloadFile has SIGHUP call reload. A pipe would now read as an empty config,
// and send everything direct.
func (p *proxy) reloadFile(path string, reload func() error) {
	p.reloads = append(p.reloads, func() error {
		if info, err := os.Stat(path); err == nil && !info.Mode().IsRegular() && !info.IsDir() {
			return errors.New(path + " cannot be read again")
		}
		return reload()
	})
}

func (p *proxy) probeTransport() http.RoundTripper {
	t := p.transport.Base.(*http.Transport).Clone()
	const limit = 5 * time.Second
	t.DisableKeepAlives, t.DialContext, t.TLSHandshakeTimeout = true, (&net.Dialer{Timeout: limit}).DialContext, limit
	return t
}
