package parentconfig_test

import (
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/cachetier/cachetier/hoststatus"
	"github.com/cachetier/cachetier/internal/dryrun"
	"github.com/cachetier/cachetier/nexthop"
	"github.com/cachetier/cachetier/parentconfig"
)

func load(t testing.TB, l parentconfig.Loader, text string) *parentconfig.Rules {
	t.Helper()
	rules, err := l.Parse("f", strings.NewReader(text))
	require.NoError(t, err, text)
	return rules
}

func parse(t testing.TB, text string) *parentconfig.Rules {
	t.Helper()
	return load(t, parentconfig.Loader{}, text)
}

func request(t testing.TB, url string) nexthop.Request {
	u, err := nexthop.ParseURL(url)
	require.NoError(t, err)
	return nexthop.Request{URL: u}
}

func hops(s nexthop.Strategy, req nexthop.Request) string {
	return strings.Join(dryrun.Names(s.Route(req).Hops()), " ")
}

func lineOf(s nexthop.Strategy, req nexthop.Request) int {
	route := s.Route(req)
	return route.Pool().Source().Line
}

func TestURLMatching(t *testing.T) {
	long := strings.Repeat("a", 60)
	for _, c := range []struct{ rule, yes, no string }{
		{"dest_domain=a.test", "http://a.test http://x.y.a.test:81 http://X.A.Test./", "http://xa.test http://test http://a.test.x"},
		{"dest_domain=.A.test.", "http://a.test http://x.a.test", "http://b.test"},
		{"dest_domain=.", "http://a http://[::1] https://192.0.2.1", ""},
		{"dest_host=a.test", "http://a.test http://A.TEST.", "http://x.a.test"},
		{"dest_domain=" + long + ".test", "http://x." + long + ".test http://" + long + ".TEST", "http://" + long + ".tesx"},
		{"dest_host=[::1]", "http://[::1]:81", "http://[::2]"},
		{`url="http://A.test/a b?q=1"`, "http://a.test/a%20b?q=1 http://A.test/%61%20b?q=%31", "http://a.test/a%20b http://x.a.test/a%20b?q=1"},
		{`url_regex=^http://a\.test:81/x/y\?q$`, "http://a.test:81/x%2Fy?q http://A.test:81//x/y?q", "http://a.test/x/y?q http://a.test:81/x/y?q#f"},
		{`url_regex="a\.c"`, "http://h/abc", "http://h/ac"}, // the quotes eat the backslash
		{`url_regex=/..$`, "http://h/%C3%A9 http://h/%ff%fe", "http://h/%C3%A9x"},
		{`url_regex=/é$`, "http://h/%C3%A9 http://h/é", "http://h/e"},
		{`url_regex=/(\w+)/\1(?!x)`, "http://h/a/a", "http://h/a/b http://h/a/ax"},
		{"host_regex=^img[0-9]", "http://img1.test http://IMG1.test", "http://a.test/img1"},
		{"dest_ip=192.0.2.1", "http://192.0.2.1 http://[::ffff:192.0.2.1]", "http://192.0.2.2 http://a.test"},
		{"dest_ip=192.0.2.9/29", "http://192.0.2.8 http://192.0.2.15", "http://192.0.2.16 http://[::1]"},
		{"dest_ip=2001:db8::1-2001:db8::f", "http://[2001:db8::f]", "http://[2001:db8::10] http://192.0.2.1"},
		{"dest_domain=. port=80", "http://h http://h:80 https://h:80", "https://h http://h:81"},
		{"dest_domain=. port=443-444 scheme=HTTPS", "https://h https://h:444", "http://h:443 https://h:445"},
		{"dest_domain=. prefix=//a%2f", "http://h/a%2fb http://h//a%2f", "http://h/a/ http://h/A%2f http://h/x/a%2f"},
		{"dest_domain=. suffix=js,.CSS", "http://h/xjs http://h/a.css?q http://h/a;b.JS", "http://h/acss http://h/a?js http://h/a.js;v"},
		{"dest_domain=. suffix=*", "http://h http://h/b", ""},
		{"dest_domain=. suffix=a,*", "http://h/a http://h/b*", "http://h/b"},
		{`dest_domain=. suffix="ts, jpg"`, "http://h/a.ts", "http://h/a.jpg"},
		{`dest_domain=. prefix="" method=""`, "http://h/a", ""},
		{`url_regex=\d+/x`, "http://h/d/x", "http://h/1/x"},
		{`url_regex=\\d+/x`, "http://h/1/x", "http://h/d/x"},
		{`url_regex=\?x`, "http://h/?x", "http://h/x"}, // without the backslash it is no pattern
		{`url_regex=/a\sb\?c\sd`, "http://h/a+b?c+d http://h/a%20b?c%20d", "http://h/a%2Bb?c+d"},
		{`url=http://h/a+b`, "http://h/a%2Bb", "http://h/a+b"},
		{"dest_domain=. port=80-90 port=85-95", "http://h:85", "http://h:80 http://h:95"},
	} {
		rules := parse(t, c.rule+" parent=p:80")
		for _, url := range strings.Fields(c.yes) {
			assert.Equal(t, 1, lineOf(rules, request(t, url)), "%s should match %s", c.rule, url)
		}
		for _, url := range strings.Fields(c.no) {
			assert.Zero(t, lineOf(rules, request(t, url)), "%s should not match %s", c.rule, url)
		}
	}
}

func TestATS9EndsThePathAtASemicolon(t *testing.T) {
	rules := load(t, parentconfig.Loader{Options: nexthop.Options{ATS9: true}}, "dest_domain=. suffix=js parent=p:80")
	assert.Equal(t, 1, lineOf(rules, request(t, "http://h/a.js;v")))
	assert.Zero(t, lineOf(rules, request(t, "http://h/a;b.js")))
}

func TestOtherSpecifiers(t *testing.T) {
	at := func(hour, minute, second int) nexthop.Request {
		now := time.Date(2030, 1, 1, hour, minute, second, 0, time.FixedZone("", 5*3600))
		return nexthop.Request{Health: &hoststatus.Table{Clock: func() time.Time { return now }}}
	}
	for rule, c := range map[string]struct{ yes, no nexthop.Request }{
		"method=get":          {no: nexthop.Request{Method: "GETS"}},
		"method=PURGE":        {yes: nexthop.Request{Method: "purge"}},
		"internal=true":       {yes: nexthop.Request{Internal: true}},
		"internal=False":      {no: nexthop.Request{Internal: true}},
		"tag=Blue":            {nexthop.Request{Tag: "Blue"}, nexthop.Request{Tag: "blue"}},
		"iport=8080-8081":     {yes: nexthop.Request{LocalPort: 8081}},
		"src_ip=0.0.0.0/0":    {yes: nexthop.Request{Client: netip.MustParseAddr("::ffff:10.0.0.1")}},
		"time=08:00-14:00":    {at(14, 0, 0), at(14, 0, 1)},
		"time=8:00:30-8:01":   {at(8, 0, 30), at(8, 0, 29)},
		"time=22:00-06:00:00": {at(1, 0, 0), at(12, 0, 0)},
	} {
		rules := parse(t, "dest_domain=. parent=p:80 "+rule)
		assert.Equal(t, 1, lineOf(rules, c.yes), rule)
		assert.Zero(t, lineOf(rules, c.no), rule)
	}
}

// The index must give what trying each line alone, in order, gives.
func TestTheEarliestLineWins(t *testing.T) {
	r := rand.New(rand.NewPCG(1, 1))
	pick := func(choices ...string) string { return choices[r.IntN(len(choices))] }
	host := func() string { return pick("", "", "a.", "b.", "a.b.") + pick("a.test", "b.test", "test") }
	for range 100 {
		var lines []string
		var alone []*parentconfig.Rules
		for range 1 + r.IntN(12) {
			line := pick("dest_domain="+host(), "dest_domain="+host(), "dest_host="+host(), "url=http://"+host()+"/x", "host_regex=^a", "url_regex=y$", "dest_domain=.") +
				pick("", " port=80", " port=80-81", " prefix=x", " prefix=xy port=81", " suffix=y") + " parent=p:80"
			lines, alone = append(lines, line), append(alone, parse(t, line))
		}
		rules, used := parse(t, strings.Join(lines, "\n")), map[int]bool{}
		for range 60 {
			req := request(t, "http://"+pick(host(), strings.ToUpper(host())+".")+pick("", ":81")+pick("/x", "/xy", "/y"))
			want := 1 + slices.IndexFunc(alone, func(s *parentconfig.Rules) bool { return lineOf(s, req) == 1 })
			require.Equal(t, want, lineOf(rules, req), "%s in\n%s", req.URL, strings.Join(lines, "\n"))
			used[want] = true
		}
		for _, w := range rules.Warnings() {
			require.False(t, used[w.Line], "%v in\n%s", w, strings.Join(lines, "\n"))
		}
	}
}

func TestTheOriginIsResolvedOnlyIfARuleNeedsIt(t *testing.T) {
	rules := parse(t, `dest_host=early.test parent=p:80
dest_ip=198.51.100.0/24 method=post parent=p:80
dest_host=middle.test parent=p:80
dest_ip=203.0.113.1 parent=p:80
dest_ip=192.0.2.0/24 parent=p:80
dest_host=late.test parent=p:80`)
	for host, want := range map[string]struct{ line, lookups int }{
		"early.test": {1, 0}, "middle.test": {3, 0}, "late.test": {5, 1}, "203.0.113.1": {4, 0},
	} {
		req, lookups := request(t, "http://"+host), 0
		req.Resolve = func(string) []netip.Addr {
			lookups++
			return []netip.Addr{netip.IPv6Loopback(), netip.MustParseAddr("192.0.2.1")}
		}
		assert.Equal(t, want.line, lineOf(rules, req), host)
		assert.Equal(t, want.lookups, lookups, host)
	}
}

func TestARunawayPatternCountsAsNoMatch(t *testing.T) {
	rules := parse(t, `url_regex=/(a+)+\1(?=b)c parent=p:80`)
	assert.Equal(t, "direct", hops(rules, request(t, "http://h/"+strings.Repeat("a", 60)+"bxc")))
}

func TestDefaultParents(t *testing.T) {
	rules := load(t, parentconfig.Loader{DefaultParents: []nexthop.Parent{{Host: "d", Port: 81}}}, "dest_host=a go_direct=true")
	assert.Equal(t, "direct", hops(rules, request(t, "http://a")))
	assert.Equal(t, "d:81 direct", hops(rules, request(t, "http://b")))
	_, err := parentconfig.Loader{DefaultParents: []nexthop.Parent{{}}, Lenient: true}.Parse("f", strings.NewReader(""))
	assert.ErrorContains(t, err, "default parents")
	assert.Empty(t, hops(new(parentconfig.Rules), request(t, "http://a")))
}

func TestMatchingAllocatesNothing(t *testing.T) {
	var text strings.Builder
	text.WriteString("dest_ip=192.0.2.0/24 go_direct=true\nurl=http://www.site7.test/x go_direct=true\n")
	for i := range 100 {
		fmt.Fprintf(&text, "dest_domain=site%d.test port=80 suffix=ts time=0:00-23:59:59 parent=a:80;b:80 round_robin=consistent_hash\n", i)
	}
	var rules nexthop.Strategy = parse(t, text.String())
	for _, url := range []string{"http://www.site7.test/a.ts?q", "http://WWW.Site7.test./a.ts"} {
		req := request(t, url)
		require.Equal(t, 10, lineOf(rules, req))
		assert.Zero(t, testing.AllocsPerRun(50, func() {
			route := rules.Route(req)
			route.Next()
			route.Report(200)
		}))
	}
}

func TestExplainSaysWhyEarlierRulesFailed(t *testing.T) {
	e := parse(t, `dest_host=other.test parent=p:80
dest_domain=a.test method=post parent=p:80
url_regex=private parent=p:80
dest_domain=. parent=p:80
dest_host=www.a.test parent=p:80`).Explain(request(t, "http://www.a.test/"))
	assert.Equal(t, []nexthop.Note{
		{Subject: "f:2", Text: `method=post does not match "GET"`},
		{Subject: "f:3", Text: "url_regex=private does not match the URL"},
	}, e.Passed)
	assert.Equal(t, 4, e.Source.Line)
}

func TestSamplesReachEachRule(t *testing.T) {
	rules := parse(t, `dest_domain=a.test port=8080 scheme=https method=post prefix=/x suffix=js tag=t iport=81 internal=true parent=p:80
dest_host=b.test src_ip=192.0.2.0/24 parent=p:80
dest_ip=2001:db8::/32 parent=p:80
url=http://c.test/x parent=p:80
url_regex=^https://d[0-9]+\.test/(a|b)/ parent=p:80
url_regex=\.m3u8$ parent=p:80
url_regex=politics prefix=/view parent=p:80
host_regex=^img\d{2}\.e\.test$ parent=p:80
host_regex=\.f\.test$ parent=p:80
url_regex=/api/(?!health) time=23:59-00:01 parent=p:80`)
	n := 0
	for req := range rules.Samples(rand.New(rand.NewPCG(1, 1))) {
		require.Equal(t, 1+n%10, lineOf(rules, req), "%s", req.URL)
		if n++; n == 300 {
			break
		}
	}
}
