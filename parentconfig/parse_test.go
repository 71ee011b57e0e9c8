package parentconfig_test

import (
	"fmt"
	"io/fs"
	"math/rand/v2"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/cachetier/cachetier/diag"
	"github.com/cachetier/cachetier/internal/dryrun"
	"github.com/cachetier/cachetier/nexthop"
	"github.com/cachetier/cachetier/parentconfig"
)

func TestActionsMeanWhatAConfigBuiltInGoMeans(t *testing.T) {
	a, b, c := nexthop.Parent{Host: "a", Port: 80}, nexthop.Parent{Host: "b", Port: 80}, nexthop.Parent{Host: "c", Port: 80}
	one, two := [][]nexthop.Parent{{a, b}}, [][]nexthop.Parent{{a, b}, {c}}
	hash := nexthop.Hash{Key: nexthop.KeyPathQuery, PreferCacheKey: true}
	const ring = " round_robin=consistent_hash"
	for actions, cfg := range map[string]nexthop.Config{
		"":                                {Groups: one},
		"round_robin=TRUE":                {Groups: one, Policy: nexthop.ClientIP},
		"round-robin=strict":              {Groups: one, Policy: nexthop.Strict},
		"round_robin=latched":             {Groups: one, Policy: nexthop.Latched},
		"secondary_parent=c:80":           {Groups: one},
		"round_robin=jump_hash":           {Groups: one, Policy: nexthop.JumpHash, Hash: hash},
		"qstring=bad" + ring:              {Groups: one, Policy: nexthop.ConsistentHash, Hash: hash},
		"qstring=ignore" + ring:           {Groups: one, Policy: nexthop.ConsistentHash},
		"secondary_parent=c:80" + ring:    {Groups: two, Policy: nexthop.ConsistentHash, Hash: hash, RingMode: nexthop.SecondaryFirst},
		"go_direct=false go_direct=true":  {Groups: one, GoDirect: true},
		"host_override=true":              {Groups: one, HostOverride: true},
		"parent_retry=simple_retry":       {Groups: one, Retry: nexthop.Retry{SimpleCodes: []int{404}}},
		"parent_is_proxy=no go_direct=on": {Groups: one, Origins: true},

		"secondary_parent=c:80 secondary_mode=2" + ring: {Groups: two, Policy: nexthop.ConsistentHash, Hash: hash},
		"secondary_parent=c:80 secondary_mode=3" + ring: {Groups: two, Policy: nexthop.ConsistentHash, Hash: hash, RingMode: nexthop.SecondaryIfDown},
		"parent_retry=unavailable_server_retry max_unavailable_server_retries=3": {
			Groups: one, Retry: nexthop.Retry{MarkdownCodes: []int{503}, MaxMarkdown: 3}},
		`parent_retry=both max_simple_retries=2 simple_server_retry_responses="200, 500" unavailable_server_retry_responses=500,502,404`: {
			Groups: one, Retry: nexthop.Retry{SimpleCodes: []int{500}, MarkdownCodes: []int{502}, MaxSimple: 2}},
		"qstring=ignore hash_algorithm=siphash13 hash_seed0=1 hash_seed1=0255 hash_replicas=3" + ring: {
			Groups: one, Policy: nexthop.ConsistentHash, Hash: nexthop.Hash{SipHash13: true, Seed0: 1, Seed1: 255, Replicas: 3}},
	} {
		rules := parse(t, "dest_domain=. primary_parent=a:80;b:80 go_direct=false "+actions)
		cfg.Name, cfg.Source = "dest_domain=.", diag.Position{File: "f", Line: 1}
		pool, err := nexthop.NewPool(cfg, nexthop.Options{})
		require.NoError(t, err)
		for i := range 20 {
			req := request(t, fmt.Sprintf("http://h/%d?q", i))
			req.Client = netip.AddrFrom4([4]byte{10, 0, 0, byte(i)})
			require.Equal(t, pool.Explain(req), rules.Explain(req), actions)
		}
	}
}

func TestSpellingsOfOneRule(t *testing.T) {
	const clean = `dest_domain=a.test parent="p1:80|2&x,p2:80&y,p3:80" round_robin=consistent_hash`
	want := parse(t, clean)
	for _, text := range []string{
		"\ufeff# caf\xe9\r\n\r\n\t" + clean + "  \r\n",
		"DEST_DOMAIN=\"A.TEST\"\tRound_Robin=Consistent_Hash  parent=\"; p1:80|2.0&x;;p2:80|1&y\tp3:80",
		`dest_domain=a.test parent=p1|2&x;p2&y;p3 round_robin=consistent_hash # it's "fine`,
	} {
		got := parse(t, text)
		for i := range 30 {
			req := request(t, fmt.Sprint("http://a.test/", i))
			require.Equal(t, hops(want, req), hops(got, req), text)
		}
	}
	assert.Equal(t, "p:443 [::1]:81 direct", hops(parse(t, "dest_domain=. parent=p,[::1]:81 scheme=https"), request(t, "https://h")))
}

func TestErrors(t *testing.T) {
	const rule = "dest_domain=. parent=p:80 "
	for line, want := range map[string]string{
		"parent=p:80":                                           "no destination",
		"dest_domian=a parent=p:80":                             `did you mean "dest_domain"?`,
		"dest_host=a:80 parent=p:80":                            "use port=",
		"dest_domain=*.a parent=p:80":                           "no wildcards",
		"dest_domain=. go_direct=false":                         "needs parent",
		"dest_domain=. secondary_parent=p:80":                   "needs parent",
		`dest_domain=. parent=";"`:                              "the list is empty",
		"dest_domain=. parent=“p:80”":                           "curly quote",
		"dest_domain=. parent=“p:80; q:80”":                     "curly quote",
		"dest_domain=. parent=\x93p:80\x94":                     "curly quote",
		"dest_domain=.\u00a0parent=p:80":                        "no-break space",
		"url_regex=“a” parent=p:80":                             "curly quote",
		"dest_domain=. parent='p:80'":                           "single quotes",
		"dest_domain=. parent=p:80, q:80":                       "needs double quotes",
		"dest_domain=. parent=p:65536":                          "1 to 65535",
		"dest_domain=. parent=http://p:80":                      "no scheme",
		"dest_domain=. parent=::1":                              "brackets",
		"dest_domain=. parent=p:80|NaN":                         "not a number",
		"dest_domain=. parent=p:80|100001":                      "not a number from 0 to 100000",
		`dest_domain=. parent="u:secret@p:3128"`:                "user or password",
		`dest_domain=. parent="u:secret,secret&x@p:80"`:         "user or password",
		"dest_domain=. parent=u:secret@p:80":                    `"…@p:80"`,
		`url_regex=a\Ub parent=p:80`:                            `no escape \U`,
		"url_regex=( parent=p:80":                               "missing closing )",
		"dest_ip=10.0.0.2-10.0.0.1":                             "rising range",
		"dest_ip=10.0.0.1-::1":                                  "rising range",
		rule + "dest_host=a":                                    "only one destination",
		rule + "primary_parent=q:80":                            "given twice",
		rule + "port = 80":                                      `no blanks round "="`,
		rule + "port=90-80":                                     "rising range",
		rule + "port=":                                          "empty",
		rule + `\`:                                              "cannot continue",
		rule + `tag="a"b`:                                       "no blank after",
		rule + "time=08:00-24:00":                               "HH:MM",
		rule + "method=get,post":                                "single word",
		rule + "go_direct=maybe":                                "true or false",
		rule + "round_robin=strcit":                             `did you mean "strict"?`,
		rule + "max_simple_retries=0":                           "from 1 to",
		rule + "hash_seed0=-1":                                  "unsigned",
		rule + strings.Repeat("port=1 ", 255):                   "more than 256 keys",
		"url_regex=" + strings.Repeat("a", 64<<10+1):            "longer than the limit",
		"dest_domain=. parent=" + strings.Repeat("p:80;", 4097): "limit of 4096 parents",
	} {
		text := "# comment\n\n" + line + "\ndest_host=ok parent=p:80\n"
		rules, err := parentconfig.Parse("f", strings.NewReader(text))
		var failure *diag.Error
		require.ErrorAs(t, err, &failure, line)
		assert.Nil(t, rules)
		assert.Equal(t, [2]int{3, 3}, [2]int{failure.Errors[0].Line, failure.Errors[len(failure.Errors)-1].Line})
		assert.Contains(t, failure.Errors[0].Message, want)
		assert.NotContains(t, err.Error(), "secret")

		rules = load(t, parentconfig.Loader{Lenient: true}, text)
		assert.Equal(t, 4, lineOf(rules, request(t, "http://ok")))
		assert.Contains(t, fmt.Sprint(rules.Warnings()), "f:3: skipped")
	}
}

func TestEveryProblemIsReportedAtOnce(t *testing.T) {
	_, err := parentconfig.Parse("f", strings.NewReader("dest_host=a port=x stray colour=red parent=p:0;q:0\ndest_host=b parent=p\nnonsense"))
	var failure *diag.Error
	require.ErrorAs(t, err, &failure)
	assert.Len(t, failure.Errors, 6)
	assert.Len(t, failure.Warnings, 1)
}

func TestLimitsThatEndALoad(t *testing.T) {
	var patterns strings.Builder
	for i := range 40 {
		fmt.Fprintf(&patterns, "url_regex=(%s%d){1000}\n", strings.Repeat(`\pL`, 2000), i)
	}
	for want, text := range map[string]string{
		"the limit is 100000000": "dest_domain=. parent=p:80|100000 round_robin=consistent_hash",
		"patterns compile to":    patterns.String(),
	} {
		_, err := parentconfig.Loader{Lenient: true}.Parse("f", strings.NewReader(text))
		assert.ErrorContains(t, err, want)
	}
}

func TestWarnings(t *testing.T) {
	const rule, ring = "dest_host=a parent=p:80 ", " round_robin=consistent_hash"
	var many strings.Builder
	for i := range 200 {
		fmt.Fprintf(&many, "dest_domain=. src_ip=10.%d.0.0/16 go_direct=true\n", i)
	}
	for kind, texts := range map[diag.Kind][]string{
		diag.Unportable: {
			rule + "# why", rule + "round-robin=strict", rule + "go_direct=yes", rule + "time=23:00-01:00", rule + "round_robin=jump_hash",
			rule + "parent_retry=both max_simple_retries=5", "dest_host=a parent=p", "dest_host=a parent=[::1]:80", "\ufeff" + rule,
			"dest_ip=10.0.0.0/8 port=81 parent=p:80\ndest_ip=10.1.1.1 parent=p:80",
		},
		diag.NoEffect: {
			rule + "qstring=ignore", rule + "secondary_parent=q:80", rule + "secondary_mode=2", rule + "max_simple_retries=2",
			rule + "unavailable_server_retry_responses=500", rule + "parent_is_proxy=false go_direct=true", rule + "go_direct=true go_direct=false",
			rule + "qstring=ignor" + ring, rule + "parent_retry=both simple_server_retry_responses=200", rule + "ignore_self_detect=x",
			"dest_host=a parent=p:80|2;q:80", "dest_host=a parent=p:80|0;q:80" + ring, "dest_host=a go_direct=true round_robin=strict",
		},
		diag.HiddenRule: {
			many.String() + "dest_domain=. go_direct=true\n" + rule,
			rule + "\n" + rule, "dest_domain=.\tgo_direct=true\nurl_regex=x go_direct=true", "url_regex=.* go_direct=true\n" + rule,
			"dest_domain=b port=80-90 prefix=x suffix=s go_direct=true\ndest_host=a.b port=81 prefix=/xy suffix=js,ts method=get go_direct=true",
			rule + "time=08:00-14:00 src_ip=10.0.0.0/8\nurl=http://a/x time=09:00-10:00 src_ip=10.0.0.1 go_direct=true",
		},
		diag.NoHop:         {"dest_host=a go_direct=true parent_is_proxy=false"},
		diag.RingCollision: {"dest_host=a parent=p:80;p:81" + ring, "dest_host=a parent=p:80&q;q:80" + ring},
		diag.Caution: {
			"", "dest_host=a", "url_regex=a(?=b) go_direct=true", rule + "port=80 port=81", `url_regex="v\d" go_direct=true`,
			rule + "suffix=*.jpg", rule + "prefix=/a/*", "dest_host=.a go_direct=true", "dest_host=a parent=p:80&x|9" + ring,
		},
	} {
		for _, text := range texts {
			warnings := parse(t, text).Warnings()
			require.Len(t, warnings, 1, text)
			assert.Equal(t, kind, warnings[0].Kind, text)
		}
	}
	assert.Empty(t, parse(t, rule+"port=80\n"+rule+"\ndest_domain=a parent=p:80|0.999;q:80|0.999").Warnings())
}

func TestLoadFromAFile(t *testing.T) {
	path := filepath.Join(t.TempDir(), "parent.config")
	_, err := parentconfig.Load(path)
	require.ErrorIs(t, err, fs.ErrNotExist)
	require.NoError(t, os.WriteFile(path, []byte("dest_domain=. parent=p:80"), 0o600))
	rules, err := parentconfig.Load(path)
	require.NoError(t, err)
	assert.Equal(t, "p:80 direct", hops(rules, request(t, "http://h")))
}

func FuzzParse(f *testing.F) {
	f.Add(`dest_domain=a.test port=80-90 prefix=/x suffix=js,* parent="p:80|1.5&n;[::1]:81" secondary_parent=q round_robin=consistent_hash hash_replicas=4 # x`)
	f.Add("url_regex=^http://(a|b)+\\.test/(?!x) time=22:00-06:00 src_ip=10.0.0.0/8 go_direct=true\r\nurl=\"http://a/b\\\" c\" parent=p:1 parent_retry=both")
	f.Add("dest_ip=::1-::9 iport=1 tag=t internal=yes parent=p:1,q:2 round_robin=jump_hash\nhost_regex=. parent=p:1 simple_server_retry_responses=404,x")
	f.Fuzz(func(t *testing.T, text string) {
		if strings.Contains(text, "000") || strings.Contains(text, "999") {
			t.Skip("a large ring is slow, not wrong")
		}
		_, strictErr := parentconfig.Parse("f", strings.NewReader(text))
		if strictErr != nil {
			var failure *diag.Error
			require.ErrorAs(t, strictErr, &failure)
			require.Len(t, strings.Split(strictErr.Error(), "\n"), len(failure.Errors))
		}
		rules, err := parentconfig.Loader{Lenient: true}.Parse("f", strings.NewReader(text))
		if err != nil {
			require.Error(t, strictErr)
			return
		}
		n := 0
		for req := range rules.Samples(rand.New(rand.NewPCG(1, 1))) {
			require.NotRegexp(t, `[\x00-\x20]`, strings.Join(dryrun.Names(rules.Explain(req).Hops), ""))
			if n++; n == 4 {
				break
			}
		}
	})
}
