package strategy

import (
	"errors"
	"fmt"
	"net/url"
	"strings"

	"gopkg.in/yaml.v3"

	"github.com/cachetier/cachetier/diag"
	"github.com/cachetier/cachetier/internal/conftext"
	"github.com/cachetier/cachetier/internal/hostname"
	"github.com/cachetier/cachetier/internal/limit"
	"github.com/cachetier/cachetier/internal/poolconf"
	"github.com/cachetier/cachetier/nexthop"
)

// A scheme only picks a host's port; it does not decide what is spoken there.
// The empty scheme matches only itself.
type scheme string

func (d *decoder) schemeKey(to *scheme) func(entry) error {
	return d.orDefault(keyword(d, to, map[string]scheme{"http": "http", "https": "https"}))
}

// A nodeUse is a host or group, with all that decides what it means.
type nodeUse struct {
	node   *yaml.Node
	scheme scheme
	active bool
}

type parentResult struct {
	parent nexthop.Parent
	ok     bool
}

type groupResult struct {
	parents []nexthop.Parent
	ok      bool
}

// readGroups reads a strategy's groups, and reports whether they are sound.
func (d *decoder) readGroups(s *draft, e entry) bool {
	items, err := d.list(e.value)
	if err == nil && len(items) == 0 {
		err = errors.New("the list is empty")
	}
	if len(items) > limit.Groups {
		err = fmt.Errorf("%d groups; the limit is %d", len(items), limit.Groups)
	}
	if err != nil {
		d.errorf(e.key, "groups: %v", err)
		return false
	}
	ok, parents := true, 0
	for _, item := range items {
		use := nodeUse{resolve(item), s.scheme, s.active}
		g, known := d.groups[use]
		if !known {
			g = d.group(item, s)
			d.groups[use] = g
		}
		s.cfg.Groups, ok = append(s.cfg.Groups, g.parents), ok && g.ok
		parents += len(g.parents)
	}
	if parents > limit.PoolSize {
		d.errorf(e.key, "groups: %d hosts in all; the limit is %d", parents, limit.PoolSize)
		return false
	}
	return d.spend(e.key, parents/256) && ok // later passes over them are cheap, but not free
}

func (d *decoder) group(n *yaml.Node, s *draft) groupResult {
	items, err := d.list(n)
	switch {
	case err != nil || len(items) == 0:
		d.errorf(n, "a group must be a list of one or more hosts")
		return groupResult{}
	case len(items) > limit.GroupSize:
		d.errorf(n, "the group has %d hosts; the limit is %d", len(items), limit.GroupSize)
		return groupResult{}
	}
	g := groupResult{parents: make([]nexthop.Parent, len(items)), ok: true}
	for i, item := range items {
		use := nodeUse{resolve(item), s.scheme, s.active}
		h, known := d.hosts[use]
		if !known {
			h = d.host(item, s)
		}
		if item.Kind == yaml.AliasNode {
			d.hosts[use] = h
		}
		g.parents[i], g.ok = h.parent, g.ok && h.ok
	}
	return g
}

func (d *decoder) host(n *yaml.Node, s *draft) parentResult {
	var p nexthop.Parent
	faults := d.report.Faults()
	m := d.mapping(n, "a host", 0)
	if m.faulty {
		return parentResult{}
	}
	ok := d.read(m, "a host", handlers{
		"host":        scalar(d, &p.Host, asHost),
		"weight":      scalar(d, &p.Weight, poolconf.Weight),
		"hash_string": d.optional(scalar(d, &p.HashName, asText)),
		"protocol":    func(entry) error { return nil }, // read below
		"healthcheck": func(e entry) error {
			d.warnf(e.key, diag.NoEffect, "healthcheck has no effect; give a protocol a health_check_url")
			return nil
		},
	})
	if e, has := m.get("protocol"); has {
		ok = d.protocols(e, m, s, &p) && ok
	}
	ok = d.require(resolve(n), m, "the host", ok, "host", "protocol")
	for _, e := range m.entries {
		if m.merge != nil && !e.inherited && e.name != "weight" {
			d.warnf(e.key, diag.Unportable, `ATS would drop the strategy: it allows only weight beside "<<"`)
		}
	}
	return parentResult{p, ok && d.report.Faults() == faults}
}

func asHost(s string) (string, error) {
	host, port, err := hostname.Split(s)
	switch {
	case errors.Is(err, hostname.ErrUser):
		return "", err
	case err != nil:
		return "", fmt.Errorf("%s is not a host name or IP address", conftext.Quote(s))
	case port != 0:
		return "", errors.New("the port belongs in the host's protocol list")
	}
	return host, nil
}

type protocol struct {
	scheme   scheme
	port     uint16
	checkURL string
}

// protocols gives p the port of the first protocol with the strategy's scheme.
func (d *decoder) protocols(e entry, host *mapping, s *draft, p *nexthop.Parent) bool {
	items, err := d.list(e.value)
	if err != nil {
		d.errorf(e.key, "protocol: %v", err)
		return false
	}
	ok, found := true, false
	for _, item := range items {
		proto, sound := d.protocol(item)
		ok = ok && sound
		if found || proto.scheme != s.scheme {
			continue
		}
		found, p.Port = true, proto.port
		if s.active {
			p.HealthCheckURL = proto.checkURL
		}
		if sound && proto.port == 0 {
			d.errorf(item, "this protocol of host %s has no port", conftext.Quote(p.Host))
			ok = false
		}
	}
	if ok && !found {
		why := "each of its protocols (%s) has a scheme, so the strategy needs one too"
		if s.scheme != "" {
			why = "none of its protocols (%s) has scheme " + string(s.scheme)
		}
		name, has := host.get("host")
		if !has {
			name = e
		}
		d.errorf(name.key, "host %s has no port for the strategy at %s: "+why, conftext.Quote(p.Host), s.cfg.Source, d.position(e.key))
	}
	return ok && found
}

func (d *decoder) protocol(n *yaml.Node) (proto protocol, ok bool) {
	faults := d.report.Faults()
	m := d.mapping(n, "a protocol", 0)
	d.warnOfMerge(m)
	ok = d.read(m, "a protocol", handlers{
		"scheme": d.schemeKey(&proto.scheme),
		"port":   integer(d, &proto.port, hostname.ParsePort),
		"health_check_url": func(e entry) error {
			text, _ := d.text(e.value)
			if isCheckURL(text) {
				proto.checkURL = text
			} else {
				d.warnf(e.key, diag.NoEffect, "health_check_url is ignored: it is not an http, https or tcp URL")
			}
			return nil
		},
	})
	return proto, ok && d.report.Faults() == faults
}

func isCheckURL(s string) bool {
	u, err := url.Parse(s)
	return err == nil && u.Host != "" && !strings.Contains(s, " ") &&
		(u.Scheme == "http" || u.Scheme == "https" || u.Scheme == "tcp" && u.Port() != "")
}
