package carp

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"time"

	"github.com/cachetier/cachetier/hoststatus"
	"github.com/cachetier/cachetier/internal/hostname"
	"github.com/cachetier/cachetier/nexthop"
)

// A checkTime says when a probe ended, and how long it took.
type checkTime struct {
	ended time.Time
	took  time.Duration
}

// check probes ro's members until ctx ends. As in the plugin, one result
// decides, and this host is probed too: failing its check drains it.
func (n *Node) check(ctx context.Context, ro *roster) {
	if ro.cfg.HealthCheck == "" {
		return
	}
	checks := make([]hoststatus.Check, len(ro.members))
	for i, m := range ro.members {
		checks[i] = hoststatus.Check{Host: m.id, Probe: func(ctx context.Context) error {
			started := ro.health.Now()
			err := n.probe(ctx, ro.cfg.HealthCheck, m.Member)
			ended := ro.health.Now()
			ro.states[i].lastCheck.Store(&checkTime{ended, ended.Sub(started)})
			n.locate(ctx, ro, i) // afterwards, so that slow DNS cannot fail the probe
			return err
		}}
	}
	checker := hoststatus.Checker{
		Table: ro.health, Checks: func() []hoststatus.Check { return checks },
		Interval: ro.cfg.HealthInterval, Timeout: ro.cfg.HealthTimeout, Jitter: -1, Rise: 1, Fall: 1,
	}
	_ = checker.Run(ctx) // it can only be ctx's error
}

// probe runs one health check.
//
// ATS oddity: it connects to the member whatever the URL's host, which only
// sets the Host field.
func (n *Node) probe(ctx context.Context, template string, m Member) error {
	u, err := probeURL(template, m)
	if err != nil {
		return err
	}
	site, port := nexthop.URL{Scheme: u.Scheme, Host: u.Host, Port: u.Port}, hostname.DefaultPort(u.Scheme)
	if site.Port == port {
		site.Port = 0
	}
	u.Host, u.Port = m.Host, cmp.Or(u.Port, port)
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, u.String(), nil)
	if err != nil {
		return errProbeURL
	}
	req.Host, req.Close = authorityOf(site.String()), true
	req.Header.Set(routedField, "1")
	resp, err := n.peers.RoundTrip(req)
	if err != nil {
		return err
	}
	defer resp.Body.Close()
	if resp.StatusCode != http.StatusOK {
		return fmt.Errorf("the health check returned status %d", resp.StatusCode)
	}
	return nil
}

// blame takes a member down, until its next good probe, after a forward that
// failed through its fault. A timeout does not count by default, because a client
// could cause one by its choice of URL.
func (n *Node) blame(ro *roster, member int, a nexthop.Attempt) {
	if ro.opts.NoMarkdown || !a.Blamed || a.Outcome == nexthop.Timeout && !ro.opts.CountTimeouts {
		return
	}
	id, ttl := ro.members[member].id, time.Duration(0)
	if now := n.roster(); !n.running.Load() || now.byID[id] == nil {
		ttl = ro.cfg.HealthInterval // no probe will come
	}
	ro.health.SetDown(id, hoststatus.Active, ttl)
}

// probeURL fills in a health check's URL for a member.
func probeURL(template string, m Member) (nexthop.URL, error) {
	host := m.Host
	if strings.Contains(host, ":") {
		host = "[" + host + "]"
	}
	return nexthop.ParseURL(strings.NewReplacer("{host}", host, "{port}", strconv.Itoa(int(m.Port))).Replace(template))
}

var errProbeURL = errors.New("healthcheck: the URL has a malformed escape")

// checkProbeURL's errors leave out the URL, which may hold a secret.
func checkProbeURL(template string) error {
	if template == "" {
		return nil
	}
	u, err := probeURL(template, Member{Host: "member", Port: 1})
	switch {
	case err != nil:
		return fmt.Errorf("healthcheck: %w", err)
	case u.Scheme != "http" && u.Scheme != "https":
		return errors.New("healthcheck: the scheme must be http or https")
	case strings.Contains(authorityOf(template), "@"):
		return errors.New("healthcheck: the URL cannot have a user or a password")
	case strings.ContainsAny(u.Path+u.Query, "{}"):
		return errors.New("healthcheck: the only substitutions are {host} and {port}")
	}
	if _, err := url.Parse(u.String()); err != nil {
		return errProbeURL
	}
	return nil
}

func authorityOf(rawURL string) string {
	_, rest, _ := strings.Cut(rawURL, "://")
	if i := strings.IndexAny(rest, "/?#"); i >= 0 {
		return rest[:i]
	}
	return rest
}
