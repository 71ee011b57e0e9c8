package icp

import (
	"cmp"
	"fmt"

	"github.com/cachetier/cachetier/internal/hostname"
	"github.com/cachetier/cachetier/nexthop"
)

// normalURL returns the URL as it goes into a query: without user information,
// and spelt as a cache would key it. Its errors do not repeat the URL.
func normalURL(s string) (string, error) {
	u, err := nexthop.ParseURL(s)
	if err != nil {
		return "", fmt.Errorf("icp: %w", err)
	}
	u.Host, u.Path, u.Fragment = hostname.Lower(u.Host), cmp.Or(u.Path, "/"), ""
	if u.Scheme == "http" && u.Port == 80 || u.Scheme == "https" && u.Port == 443 {
		u.Port = 0
	}
	if s = u.String(); len(s) > maxURL {
		return "", fmt.Errorf("icp: the URL is longer than the limit of %d bytes", maxURL)
	}
	return s, nil
}
