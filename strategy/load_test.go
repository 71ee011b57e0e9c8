package strategy_test

import (
	"fmt"
	"net/netip"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/cachetier/cachetier/diag"
	"github.com/cachetier/cachetier/hoststatus"
	"github.com/cachetier/cachetier/internal/dryrun"
	"github.com/cachetier/cachetier/nexthop"
	"github.com/cachetier/cachetier/strategy"
)

// prelude is three lines, so a strategy after it is on line 4.
const prelude = `hosts: [&a {host: a, protocol: &p [{port: 80}]}, &b {host: b, protocol: *p}, &c {host: c, protocol: *p}]
groups: [&ab [*a, *b], &onlyc [*c]]
strategies:
`

func parse(t testing.TB, text string) *strategy.Set {
	t.Helper()
	set, err := strategy.Parse("f", strings.NewReader(text))
	require.NoError(t, err, text)
	return set
}

func request(i int) nexthop.Request {
	return nexthop.Request{
		URL:    nexthop.URL{Scheme: "http", Host: fmt.Sprint("h", i), Path: fmt.Sprint("/", i), Query: "q", Fragment: "f"},
		Client: netip.AddrFrom4([4]byte{10, 0, 0, byte(i)}), CacheKey: "key",
		CacheURL: &nexthop.URL{Path: "/cache"}, SelectionURL: &nexthop.URL{Path: "/selection"},
	}
}

func hops(s nexthop.Strategy, req nexthop.Request) string {
	return strings.Join(dryrun.Names(s.Route(req).Hops()), " ")
}

func TestKeysMeanWhatAConfigBuiltInGoMeans(t *testing.T) {
	const ring = nexthop.ConsistentHash
	for keys, edit := range map[string]func(*nexthop.Config){
		"policy: first_live":                               func(*nexthop.Config) {},
		"policy: rr_ip, go_direct: No":                     func(c *nexthop.Config) { c.Policy, c.GoDirect = nexthop.ClientIP, false },
		"policy: rr_strict, parent_is_proxy: false":        func(c *nexthop.Config) { c.Policy, c.Origins = nexthop.Strict, true },
		"policy: latched, host_override: True":             func(c *nexthop.Config) { c.Policy, c.HostOverride = nexthop.Latched, true },
		"policy: jump_hash, use_pristine: yes":             func(c *nexthop.Config) { c.Policy, c.Pristine = nexthop.JumpHash, true },
		"policy: consistent_hash, hash_key: bad":           func(c *nexthop.Config) { c.Policy = ring },
		"policy: consistent_hash, hash_key: hostname":      func(c *nexthop.Config) { c.Policy, c.Hash.Key = ring, nexthop.KeyHostname },
		"policy: consistent_hash, hash_key: url":           func(c *nexthop.Config) { c.Policy, c.Hash.Key = ring, nexthop.KeyURL },
		"policy: consistent_hash, hash_key: path+query":    func(c *nexthop.Config) { c.Policy, c.Hash.Key = ring, nexthop.KeyPathQuery },
		"policy: consistent_hash, hash_key: path+fragment": func(c *nexthop.Config) { c.Policy, c.Hash.Key = ring, nexthop.KeyPathFragment },
		"policy: consistent_hash, hash_key: cache_key":     func(c *nexthop.Config) { c.Policy, c.Hash.PreferCacheKey = ring, true },
		"policy: consistent_hash, hash_url: cache":         func(c *nexthop.Config) { c.Policy, c.Hash.URL = ring, nexthop.CacheURL },
		"policy: consistent_hash, hash_url: parent":        func(c *nexthop.Config) { c.Policy, c.Hash.URL = ring, nexthop.SelectionURL },
		"policy: consistent_hash, hash_seed0: 18446744073709551615, hash_seed1: 2, hash_replicas: 3, hash_algorithm: siphash13": func(c *nexthop.Config) {
			c.Policy, c.Hash = ring, nexthop.Hash{Seed0: 1<<64 - 1, Seed1: 2, Replicas: 3, SipHash13: true}
		},
		"policy: consistent_hash, cache_peer_result: false, failover: {ring_mode: peering_ring, self: a}": func(c *nexthop.Config) {
			c.Policy, c.RingMode, c.Self, c.NoPeerCache = ring, nexthop.PeeringRing, hoststatus.Self{Names: []string{"a"}}, true
		},
		"policy: first_live, failover: {ring_mode: exhaust_ring, response_codes: [404, 200], markdown_codes: [404], max_simple_retries: 0, max_unavailable_retries: 9}": func(c *nexthop.Config) {
			c.RingMode, c.Retry = nexthop.ExhaustRing, nexthop.Retry{MarkdownCodes: []int{404}, MaxMarkdown: 9}
		},
	} {
		set := parse(t, prelude+"- {strategy: s, groups: [*ab, *onlyc], "+keys+"}")
		cfg := nexthop.Config{
			Name: "s", Source: diag.Position{File: "f", Line: 4}, GoDirect: true, RingMode: nexthop.AlternateRing,
			Groups: [][]nexthop.Parent{{{Host: "a", Port: 80}, {Host: "b", Port: 80}}, {{Host: "c", Port: 80}}},
		}
		edit(&cfg)
		pool, err := nexthop.NewPool(cfg, nexthop.Options{})
		require.NoError(t, err)
		for i := range 20 {
			require.Equal(t, pool.Explain(request(i)), set.Explain(request(i)), keys)
		}
	}
}

func TestHostsAndNames(t *testing.T) {
	set := parse(t, `
hosts:
- &h {host: old, protocol: [{port: 1}]}
- &h
  host: p
  protocol: [{scheme: https, port: 443, health_check_url: "https://p/"}, {port: 81}, {scheme: http, port: 80}, {scheme: http, port: 82}]
strategies:
- {strategy: none, policy: first_live, go_direct: false, groups: [[*h]]}
- {strategy: http, policy: first_live, go_direct: false, groups: [[{<<: *h, weight: 2}]], scheme: http}
- {strategy: passive, policy: first_live, go_direct: false, groups: [[*h]], scheme: https}
- {strategy: merged, policy: first_live, go_direct: false, groups: [[{<<: [{host: "::1"}, *h]}]], scheme: https, failover: {health_check: [active]}}
- {strategy: http, policy: first_live, groups: [[*h]]}`)
	assert.Equal(t, []string{"none", "http", "passive", "merged"}, set.Names())
	for name, want := range map[string]string{"none": "p:81", "http": "p:80", "merged": "[::1]:443", "": "", "HTTP": ""} {
		assert.Equal(t, want, hops(set, nexthop.Request{Strategy: name}), name)
		_, ok := set.Get(name)
		assert.Equal(t, want != "", ok)
	}
	assert.Equal(t, []hoststatus.Check{{Host: "::1", URL: "https://p/"}}, nexthop.Checks(set))
}

const clean = `hosts:
  - &p1
    host: p1.test
    hash_string: a &b.c
    protocol:
      - scheme: http
        port: 80
strategies:
  - strategy: s
    policy: consistent_hash
    scheme: http
    go_direct: true
    groups:
      - - <<: *p1
          weight: 2
        - host: p2.test
          protocol:
            - scheme: http
              port: 81
`

func TestWaysOfSavingAFile(t *testing.T) {
	want := parse(t, clean)
	assert.Empty(t, want.Warnings())
	unexpand := func(width int) string {
		var b strings.Builder
		for line := range strings.Lines(clean) {
			rest := strings.TrimLeft(line, " ")
			b.WriteString(strings.ReplaceAll(line[:len(line)-len(rest)], strings.Repeat(" ", width), "\t") + rest)
		}
		return b.String()
	}
	for name, text := range map[string]string{
		"Windows":        "\ufeff" + strings.ReplaceAll(clean, "\n", "\r\n"),
		"Latin-1":        "# caf\xe9 \x93x\x94\x0c\n" + strings.ReplaceAll(clean, "80\n", "80 # \xe9\x85\n"),
		"dotted anchors": strings.NewReplacer("&p1", "&p1.test:80", "*p1", "*p1.test:80").Replace(clean) + "# zqa zqb zqc zqd zqe zqf",
		"case":           strings.NewReplacer("policy: consistent_hash", "POLICY: Consistent_Hash", "true", "YES", "http", "HTTP", "strategies", "Strategies").Replace(clean),
		"blank lines":    strings.TrimSpace(strings.ReplaceAll(clean, "\n", " \t\n\t\n")),
		"documents":      "---\n---\n" + clean + "...\n---\n",
		"tabs after :":   strings.ReplaceAll(clean, ": ", ":\t"),
		"tabs of 2":      unexpand(2),
		"tabs of 4":      unexpand(4),
		"tabs of 8":      unexpand(8),
	} {
		got := parse(t, text)
		for i := range 30 {
			require.Equal(t, hops(want, request(i)), hops(got, request(i)), name)
		}
	}
	assert.Equal(t, []string{"a &b.c caf\xe9"}, parse(t, prelude+"- {strategy: \"a &b.c caf\xe9\", policy: rr_ip, groups: [*ab]}").Names())
}

func TestErrorsNameTheLine(t *testing.T) {
	for _, c := range []struct {
		from, to string
		line     int
		want     string
	}{
		{"policy", "polcy", 10, `did you mean "policy"?`},
		{"consistent_hash", "consistent", 10, "is not one of"},
		{"    policy: consistent_hash\n", "", 9, `no "policy" key`},
		{"go_direct: true", "go_direct: maybe", 12, "true or false"},
		{"go_direct: true", "go_direct:", 12, "empty"},
		{"go_direct: true", "scheme: http", 12, "given twice"},
		{"go_direct: true", "failover: {response_codes: [x]}", 12, "not a status code"},
		{"go_direct: true", "failover: [1]", 12, "must be a map"},
		{"true", "false\n    failover: {ring_mode: peering_ring}", 9, "two groups"},
		{"true", "true\n    failover: {ring_mode: peering_ring, self: p9}", 9, "not in the first group"},
		{"strategy: s", "strategy: ‘s’", 9, "curly quote"},
		{"host: p2.test", "host: p2.test:81", 16, "protocol list"},
		{"host: p2.test", `host: "p2\r\nX: y"`, 16, "not a host name"},
		{"weight: 2", "weight: -2", 15, "not a number"},
		{"port: 81", "port: 65536", 19, "1 to 65535"},
		{"              port: 81\n", "", 18, "has no port"},
		{"            - scheme: http", "            - scheme: https", 16, "has no port for the strategy at f:9"},
		{"*p1", "*p.9", 14, "unknown anchor 'p.9'"},
		{"- <<: *p1", "- &me\n          <<: *me", 15, "merges itself"},
		{"          weight", "         weight", 15, "bad YAML"},
		{"    go_direct", "   go_direct", 12, "bad YAML"},
		{"scheme: http\n    go", "scheme: [http\n    go", 11, "bad YAML"},
		{"strategy: s", `strategy: "s`, 9, "bad YAML"},
		{"host: p1", "host:\u00a0p1", 4, "no-break space"},
		{"hosts:", "```yaml\nhosts:", 1, "Markdown fence"},
		{"strategies:", "stratgies:", 8, `did you mean "strategies"?`},
		{"strategies:", "---\nstrategies:", 9, "first YAML document"},
		{"hosts:", "strategies: []\nhosts:", 9, "given twice"},
	} {
		set, err := strategy.Parse("f", strings.NewReader(strings.Replace(clean, c.from, c.to, 1)))
		var failure *diag.Error
		require.ErrorAs(t, err, &failure, c.to)
		assert.Nil(t, set)
		require.Len(t, failure.Errors, 1, c.to)
		assert.Equal(t, c.line, failure.Errors[0].Line, err.Error())
		assert.ErrorContains(t, err, c.want)
	}
}

func TestLenientLeavesOutEachStrategyThatUsesABadHost(t *testing.T) {
	text := strings.Replace(prelude, "host: c", "host: c, wieght: 1", 1) + `- {strategy: one, policy: rr_ip, groups: [*onlyc]}
- {strategy: two, policy: rr_ip, groups: [*ab]}
- {strategy: three, policy: rr_ip, groups: [*ab, [*c]]}
- {strategy: four, policy: bad, groups: []}`
	_, err := strategy.Parse("f", strings.NewReader(text))
	assert.Regexp(t, `^f:1: .*\nf:7: .*\nf:7: .*$`, err.Error())
	set, err := strategy.Loader{Lenient: true}.Parse("f", strings.NewReader(text))
	require.NoError(t, err)
	assert.Equal(t, []string{"two"}, set.Names())
}

func TestOneErrorHidesNoOther(t *testing.T) {
	text := prelude + "- {strategy: s, policy: rr_ip, go_direct: x, groups: [*ab], failover: {ring_mode: peering_ring}}\n- {strategy: s, policy: rr_ip, groups: [*onlyc]}"
	_, err := strategy.Parse("f", strings.NewReader(text))
	assert.Regexp(t, `^f:4: go_direct.*\nf:4: peering_ring needs the policy.*$`, err.Error())
	set, err := strategy.Loader{Lenient: true}.Parse("f", strings.NewReader(text))
	require.NoError(t, err)
	assert.Equal(t, "c:80 direct", hops(set, request(0)))
}

func TestWarnings(t *testing.T) {
	const start, list = "- {strategy: s, groups: [*ab], ", "- {strategy: s, groups: [*ab], policy: rr_ip, "
	for kind, texts := range map[diag.Kind][]string{
		diag.Unportable: {
			list + "hash_key: path}", start + "policy: RR_IP}", start + "Policy: rr_ip}", start + "<<: {policy: rr_ip}}",
			list + "failover: {response_codes: 404}}", "- {strategy: s, policy: rr_ip, groups: [*ab, *ab, *ab, *ab, *ab, *ab]}",
			"- {strategy: s, policy: consistent_hash, groups: [[{<<: *a, hash_string: x}]]}",
		},
		diag.NoEffect: {
			list + "scheme: ftp}", list + "hash_seed0: 1}", list + "cache_peer_result: false}", list + "failover: {self: a}}",
			list + "failover: {ring_mode: exhaust_rings}}", list + "failover: {max_simple_retries: 2}}", list + "failover: {markdown_codes: [599]}}",
			list + "}\n---\nmore: text", list + "}\ngo_direct: false", list + "failover: {health_check: [active]}}",
		},
		diag.HiddenRule:    {list + "}\n" + list + "}"},
		diag.RingCollision: {"- {strategy: s, policy: consistent_hash, groups: [[*a, {host: z, hash_string: a, protocol: *p}]]}"},
		diag.Caution:       {"", start + "policy: consistent_hash, failover: {ring_mode: peering_ring}}"},
	} {
		for _, text := range texts {
			warnings := parse(t, prelude+text).Warnings()
			require.Len(t, warnings, 1, text)
			assert.Equal(t, kind, warnings[0].Kind, text)
		}
	}
}

func TestAliases(t *testing.T) {
	var many, laughs, chain strings.Builder
	for i := range 3000 {
		fmt.Fprintf(&many, "- {strategy: s%d, policy: consistent_hash, groups: [*ab, *onlyc]}\n", i)
	}
	assert.Len(t, parse(t, prelude+many.String()).Names(), 3000)

	// Expanded, the last map would have 9^60 parts.
	laughs.WriteString("hosts:\n- &m0 {host: a, protocol: [{port: 80}]}\n")
	for i := range 70 {
		fmt.Fprintf(&laughs, "- &m%d {<<: [%s]}\n", i+1, strings.Repeat(fmt.Sprintf("*m%d, ", i), 9))
	}
	laughs.WriteString("strategies: [{strategy: s, policy: rr_ip, groups: [[*m")
	assert.Equal(t, "a:80 direct", hops(parse(t, laughs.String()+"64]]}]"), request(0)))
	_, err := strategy.Parse("f", strings.NewReader(laughs.String()+"65]]}]"))
	assert.ErrorContains(t, err, "deeper than the limit of 64")

	chain.WriteString(strings.Replace(prelude, "strategies:", "x: &wide ["+strings.Repeat("*a, ", 5000)+"]\nstrategies:", 1))
	chain.WriteString("- {strategy: s, policy: rr_ip, groups: [[" + strings.Repeat("{<<: *wide}, ", 1000) + "]]}")
	_, err = strategy.Parse("f", strings.NewReader(chain.String()))
	assert.ErrorContains(t, err, "aliases expand to more than the limit")
}

func TestDecidingAllocatesNothing(t *testing.T) {
	var set nexthop.Strategy = parse(t, clean)
	req := request(1)
	req.Strategy = "s"
	assert.Zero(t, testing.AllocsPerRun(50, func() {
		route := set.Route(req)
		route.Next()
		route.Report(200)
	}))
}

func FuzzParse(f *testing.F) {
	f.Add(clean)
	f.Add(prelude + "- {strategy: s, policy: consistent_hash, hash_replicas: 2, groups: [*ab, *onlyc], failover: {ring_mode: peering_ring, self: a, response_codes: [404], health_check: [active]}}")
	f.Add("#include x\nx: &a.b {<<: [*a.b], ? [k]: !!str \"\\xe9\"}\nstrategies:\n\t- *a.b\n--- |\n text")
	f.Fuzz(func(t *testing.T, text string) {
		if strings.Contains(text, "000") || strings.Contains(text, "999") {
			t.Skip("a large ring is slow, not wrong")
		}
		_, strictErr := strategy.Parse("f", strings.NewReader(text))
		if strictErr != nil {
			var failure *diag.Error
			require.ErrorAs(t, strictErr, &failure)
			require.Len(t, strings.Split(strictErr.Error(), "\n"), len(failure.Errors))
			for _, p := range failure.Errors {
				require.Positive(t, p.Line)
			}
		}
		set, err := strategy.Loader{Lenient: true}.Parse("f", strings.NewReader(text))
		if err != nil {
			require.Error(t, strictErr)
			return
		}
		for _, pool := range set.Pools() {
			require.NotRegexp(t, `[\x00-\x20]`, strings.Join(dryrun.Names(pool.Explain(request(1)).Hops), ""))
		}
	})
}
