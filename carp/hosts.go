package carp

import (
	"cmp"
	"fmt"

	"github.com/cachetier/cachetier/internal/conftext"
	"github.com/cachetier/cachetier/internal/hostname"
	"github.com/cachetier/cachetier/nexthop"
)

// A hostSet is a whitelist or a blacklist.
type hostSet map[listedHost]bool

type listedHost struct {
	name string
	port uint16 // zero for every port
}

func checkHosts(items []string) error {
	for _, item := range items {
		if _, _, err := hostname.Split(item); err != nil {
			return fmt.Errorf("listed host %s: %w", conftext.Quote(item), err)
		}
	}
	return nil
}

// newHostSet takes items that have passed checkHosts.
func newHostSet(items []string) hostSet {
	set := hostSet{}
	for _, item := range items {
		host, port, _ := hostname.Split(item)
		set[listedHost{hostname.Canonical(host), port}] = true
	}
	return set
}

func (s hostSet) has(u *nexthop.URL) bool {
	if len(s) == 0 {
		return false
	}
	name := hostname.Canonical(u.Host)
	return s[listedHost{name, 0}] || s[listedHost{name, cmp.Or(u.Port, hostname.DefaultPort(u.Scheme))}]
}
