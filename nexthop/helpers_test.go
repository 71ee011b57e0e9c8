package nexthop_test

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/cachetier/cachetier/hoststatus"
	"github.com/cachetier/cachetier/internal/hostname"
	"github.com/cachetier/cachetier/nexthop"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// groups makes a group of each list of blank-separated hosts. The default port is 80.
func groups(lists ...string) [][]nexthop.Parent {
	all := make([][]nexthop.Parent, len(lists))
	for i, list := range lists {
		for _, addr := range strings.Fields(list) {
			host, port, _ := hostname.Split(addr)
			if port == 0 {
				port = 80
			}
			all[i] = append(all[i], nexthop.Parent{Host: host, Port: port})
		}
	}
	return all
}

// numbered lists n hosts.
func numbered(prefix string, n int) string {
	var b strings.Builder
	for i := range n {
		fmt.Fprintf(&b, "%s%d ", prefix, i)
	}
	return b.String()
}

func newPool(t require.TestingT, cfg nexthop.Config, opts nexthop.Options) *nexthop.Pool {
	pool, err := nexthop.NewPool(cfg, opts)
	require.NoError(t, err)
	return pool
}

func named(names string) hoststatus.Self { return hoststatus.Self{Names: strings.Fields(names)} }

func get(path string) nexthop.Request {
	return nexthop.Request{URL: nexthop.URL{Scheme: "http", Host: "example.com", Path: path}}
}

// names joins the hops with blanks, leaving out port 80.
func names(hops []nexthop.Hop) string {
	list := make([]string, len(hops))
	for i, h := range hops {
		list[i] = strings.TrimSuffix(h.String(), ":80")
	}
	return strings.Join(list, " ")
}

func order(s nexthop.Strategy, req nexthop.Request) string { return names(s.Route(req).Hops()) }

func tableWithDown(hosts ...string) *hoststatus.Table {
	table := new(hoststatus.Table)
	for _, host := range hosts {
		table.SetDown(host, hoststatus.Manual, 0)
	}
	return table
}

func tableWithClock() (*hoststatus.Table, *time.Time) {
	now := time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC)
	return &hoststatus.Table{Clock: func() time.Time { return now }}, &now
}
