package carp

import (
	"errors"
	"fmt"
	"net/url"
	"strconv"
	"strings"

	"github.com/cachetier/cachetier/nexthop"
)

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
