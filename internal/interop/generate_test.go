//go:build interop

package interop

import (
	"fmt"
	"math/rand/v2"
	"net/netip"
	"strings"
)

// A world makes up configs and requests from a seed. It stays clear of the
// places where this module departs from ATS on purpose.
type world struct {
	*rand.Rand
	hosts   map[string]string // name → address
	parents []string
	sites   []string
	remap   strings.Builder
	shapes  map[string]shape // by strategy name
}

// A shape says how far ATS can follow a strategy's order.
type shape struct {
	listPolicy, peering bool
	firstGroup          []string
}

func parentPorts() []int { return []int{8001, 8002, 8003} }

func newWorld(seed uint64, sites int) *world {
	w := &world{Rand: rand.New(rand.NewPCG(seed, 0)), hosts: map[string]string{}, shapes: map[string]shape{}}
	for i := range 40 {
		name := fmt.Sprintf("%s%d.mid.test", oneOf(w, "a", "cache-", "m"), i)
		w.parents, w.hosts[name] = append(w.parents, name), fmt.Sprintf("127.1.0.%d", i+1)
	}
	for i := range sites {
		site := fmt.Sprintf("site%d.test", i)
		w.sites = append(w.sites, site)
		for j, sub := range []string{"", "www.", "img.www.", "yaml-"} {
			w.hosts[sub+site] = fmt.Sprintf("127.2.%d.%d", i, j+1)
		}
	}
	return w
}

func oneOf[T any](w *world, choices ...T) T { return choices[w.IntN(len(choices))] }

// maybe returns one of the choices, or nothing one time in two.
func (w *world) maybe(choices ...string) string {
	if w.IntN(2) == 0 {
		return ""
	}
	return oneOf(w, choices...)
}

// groups draws n groups of distinct parents, all of one size.
func (w *world) groups(n int) [][]string {
	size, order := 2+w.IntN(7), w.Perm(len(w.parents))
	groups := make([][]string, n)
	for i, p := range order[:n*size] {
		groups[i%n] = append(groups[i%n], w.parents[p])
	}
	return groups
}

func (w *world) weight() string { return oneOf(w, "1", "0.999", "0.33", "2.5", "0.0105", "7") }

func (w *world) parentConfig() (lines []string) {
	for i, site := range w.sites {
		for j := range 3 {
			dest := oneOf(w, "dest_domain="+site, "dest_domain=www."+site, "dest_host="+site, "dest_host=www."+site,
				"url_regex="+site+oneOf(w, "/v[0-9]", ".*\\.js$", ".*\\?.*q=", ":8003/"), "host_regex=^img.*"+site)
			if j == i%9 { // once at most: ATS keeps only one rule for an address
				dest = fmt.Sprintf("dest_ip=127.2.%d.2-127.2.%[1]d.3", i)
			}
			spec := w.maybe(" port=80", " port=8000-8010", " method=get", " method=HEAD", " scheme=http", " internal=false") +
				w.maybe(" prefix=/v1", " prefix=a", " suffix=js,CSS", " suffix=.ts", " src_ip=127.3.0.0/17", " src_ip=127.3.64.0-127.3.200.0")
			lines = append(lines, dest+spec+w.actions())
		}
		if w.IntN(4) > 0 {
			lines = append(lines, "dest_domain="+site+w.actions())
		}
	}
	return lines
}

func (w *world) actions() string {
	if w.IntN(12) == 0 {
		return " go_direct=true"
	}
	list := func(names []string) string {
		items := make([]string, len(names))
		for i, name := range names {
			items[i] = fmt.Sprintf("%s:%d%s%s", name, oneOf(w, parentPorts()...), w.maybe("|"+w.weight()), w.maybe("&n"+name[:4]+fmt.Sprint(i)))
		}
		return `"` + strings.Join(items, oneOf(w, ";", ",", ", ")) + `"`
	}
	groups := w.groups(2)
	policy := oneOf(w, "consistent_hash", "consistent_hash", "consistent_hash", "consistent_hash", "true", "strict", "false", "latched")
	text := " parent=" + list(groups[0]) + " round_robin=" + policy + " parent_retry=simple_retry max_simple_retries=4" +
		w.maybe(" go_direct=false", " parent_is_proxy=false")
	if policy == "consistent_hash" {
		text += w.maybe(" qstring=ignore") + w.maybe(fmt.Sprintf(" secondary_parent=%s secondary_mode=%d", list(groups[1]), 1+w.IntN(3)))
	}
	return text
}

func (w *world) strategies() []string {
	lines := []string{"strategies:"}
	for _, site := range w.sites {
		policy := oneOf(w, "consistent_hash", "consistent_hash", "consistent_hash", "consistent_hash", "rr_ip", "rr_strict", "first_live")
		mode, groups, extra := oneOf(w, "exhaust_ring", "alternate_ring"), w.groups(1+w.IntN(3)), ""
		if policy == "consistent_hash" {
			extra = ", hash_key: " + oneOf(w, "path", "path+query", "path+fragment", "hostname", "url", "cache_key")
			if len(groups) == 2 && w.IntN(2) == 0 {
				// ATS marks self down for every strategy, so it gets a name of its own.
				self := "self-" + site
				groups[0], mode = append(groups[0], self), "peering_ring, self: "+self
			}
		}
		w.shapes[site] = shape{listPolicy: extra == "", peering: strings.HasPrefix(mode, "peering"), firstGroup: groups[0]}
		lines = append(lines, fmt.Sprintf("- {strategy: %s, policy: %s%s, scheme: http, go_direct: %t,", site, policy, extra, w.IntN(2) == 0),
			fmt.Sprintf("   failover: {ring_mode: %s, response_codes: [404], max_simple_retries: 30}, groups: [", mode))
		for _, group := range groups {
			hosts := make([]string, len(group))
			for i, name := range group {
				hosts[i] = fmt.Sprintf("{host: %s, weight: %s, protocol: [{scheme: http, port: %d}]}", name, w.weight(), oneOf(w, parentPorts()...))
			}
			lines = append(lines, "   ["+strings.Join(hosts, ", ")+"],")
		}
		lines = append(lines, "  ]}")
		fmt.Fprintf(&w.remap, "map http://yaml-%s/ http://yaml-%[1]s/ @strategy=%[1]s\n", site)
	}
	return lines
}

func (w *world) request() exchange {
	site := oneOf(w, w.sites...)
	e := exchange{Method: oneOf(w, "GET", "GET", "HEAD"), Client: netip.AddrFrom4([4]byte{127, 3, byte(w.Uint32()), byte(1 + w.IntN(250))})}
	host, port := oneOf(w, "", "www.", "img.www.")+site, w.maybe("", ":80", ":8003")
	if w.IntN(2) == 0 {
		host, port, e.Strategy = "yaml-"+site, "", site
	}
	path := oneOf(w, "/v1/", "/v2/", "/a", "/", "/A%20b/", "//", "/x//", "/../", "/%7e|%C3%A9/") + fmt.Sprint(w.IntN(1000)) +
		w.maybe(".js", ".css", ".TS", "/", "%2Ejs") + oneOf(w, "", "", "", "", ";", ";v=1", ";v.js", ";a;")
	e.URL = "http://" + host + port + path + w.maybe("?", "?q=1", "?b=%20&%71=2", "?a;b") + oneOf(w, "", "", "", "", "#top")
	e.Dest = netip.MustParseAddr(w.hosts[host])
	return e
}
