package main

import (
	"fmt"
	"math/rand/v2"
	"strings"
)

const numKeys = 1 << 18

// makePaths returns distinct paths of 44 to 52 bytes.
func makePaths() []string {
	r := rand.New(rand.NewPCG(1, 1))
	paths := make([]string, numKeys)
	for i := range paths {
		paths[i] = fmt.Sprintf("/vod/%016x/%s/segment%06d.ts", r.Uint64(), "1080p-hdr-avc1"[:6+r.IntN(9)], i)
	}
	return paths
}

func hostNames(tier string, n int) []string {
	names := make([]string, n)
	for i := range names {
		names[i] = fmt.Sprintf("%s-%02d.cdn.example.net", tier, i)
	}
	return names
}

func siteName(i int) string { return fmt.Sprintf("site%d.example.com", i) }

func parentList(hosts []string, suffix string) string {
	return `"` + strings.Join(hosts, suffix+";") + suffix + `"`
}

// siteRules gives each of n sites a rule over the same hosts.
func siteRules(n int, hosts []string) string {
	var b strings.Builder
	for i := range n {
		fmt.Fprintln(&b, "dest_domain="+siteName(i), "port=80 round_robin=consistent_hash go_direct=false parent="+parentList(hosts, ":80"))
	}
	return b.String()
}

// cdnRules spreads n sites over eight tiers of 24 parents and 8 secondaries.
func cdnRules(n int) string {
	var b strings.Builder
	for i := range n {
		fmt.Fprintln(&b, "dest_domain="+siteName(i), "port=80 round_robin=consistent_hash qstring=ignore go_direct=false",
			"parent="+parentList(hostNames(fmt.Sprint("mid", i%8), 24), ":80|0.999"),
			"secondary_parent="+parentList(hostNames(fmt.Sprint("backup", i%8), 8), ":80|0.999"))
	}
	return b.String()
}

// strategiesYAML writes n strategies over eight tiers. As generators do, it
// gives each strategy anchors of its own.
func strategiesYAML(n, hosts int) string {
	var defs, groups, list strings.Builder
	for i := range n {
		fmt.Fprintf(&groups, "  - &group%d\n", i)
		for j, name := range hostNames(fmt.Sprint("mid", i%8), hosts) {
			fmt.Fprintf(&defs, "  - &host%d_%d\n    host: %s\n    protocol:\n      - port: 80\n", i, j, name)
			fmt.Fprintf(&groups, "    - <<: *host%d_%d\n      weight: 1\n", i, j)
		}
		fmt.Fprintf(&list, "  - strategy: s%d\n    policy: consistent_hash\n    go_direct: false\n    groups: [*group%[1]d]\n", i)
	}
	return "hosts:\n" + defs.String() + "groups:\n" + groups.String() + "strategies:\n" + list.String()
}
