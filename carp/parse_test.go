package carp

import (
	"fmt"
	"io/fs"
	"math"
	"slices"
	"strings"
	"testing"
	"testing/fstest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/cachetier/cachetier/diag"
	"github.com/cachetier/cachetier/hoststatus"
	"github.com/cachetier/cachetier/nexthop"
)

const everyKey = `# An array
[Servers]
Cache1.test:8081 weight=2 group=2
https://cache2.test group=0x2
cache3.test : 443

[Values]
healthcheck = http://{host}:{port}/up?full=1
healthfreq=10s
hctimeout=2 # seconds
reloadfreq=60
whitelist=a.test,,b.test:8080
whitelist=c.test
blacklist=
mode=post-remap
allowfwdport=8081
replicationfactor=2
`

func parse(text string) (*Array, error) { return Parse("carp.config", strings.NewReader(text)) }

// around puts a member on line 3 and a value on line 6.
func around(member, value string) string {
	return "[Servers]\nfirst.test\n" + member + "\n[Values]\nhealthcheck=http://{host}/\n" + value + "\n"
}

func errorsOf(t *testing.T, err error) []diag.Problem {
	t.Helper()
	var failure *diag.Error
	require.ErrorAs(t, err, &failure)
	return failure.Errors
}

func TestEveryKey(t *testing.T) {
	a, err := Loader{}.LoadFS(fstest.MapFS{"carp.config": {Data: []byte(everyKey)}}, "carp.config")
	require.NoError(t, err)
	assert.Empty(t, a.Warnings())
	assert.Equal(t, Config{
		Members: []Member{
			{Host: "Cache1.test", Port: 8081, Weight: 2, Group: 2},
			{Host: "cache2.test", Port: 443, TLS: true, Weight: 1, Group: 2},
			{Host: "cache3.test", Port: 443, TLS: true, Weight: 1, Group: 1},
		},
		HealthCheck: "http://{host}:{port}/up?full=1", HealthInterval: 10 * time.Second, HealthTimeout: 2 * time.Second,
		ReloadInterval: time.Minute, Whitelist: []string{"a.test", "b.test:8080", "c.test"},
		Mode: PostRemap, ForwardPort: 8081, Replicas: 2,
	}, a.Config())
}

func TestDefaults(t *testing.T) {
	a, err := parse("[Servers]\na.test\n")
	require.NoError(t, err)
	assert.Equal(t, Config{
		Members:        []Member{{Host: "a.test", Port: 80, Weight: 1, Group: 1}},
		HealthInterval: 30 * time.Second, HealthTimeout: 5 * time.Second, ReloadInterval: 30 * time.Second, Replicas: 1,
	}, a.Config())
	require.Len(t, a.Warnings(), 1)
	assert.Equal(t, "carp.config: there is no healthcheck, so a member forwards nothing", a.Warnings()[0].Error())
}

func TestWaysOfSaving(t *testing.T) {
	want, err := parse(everyKey)
	require.NoError(t, err)
	for name, text := range map[string]string{
		"CRLF":     strings.ReplaceAll(everyKey, "\n", "\r\n"),
		"CR":       strings.ReplaceAll(everyKey, "\n", "\r"),
		"BOM":      "\ufeff" + everyKey,
		"UTF-16":   "\xff\xfe" + strings.Join(strings.Split(everyKey, ""), "\x00") + "\x00",
		"indented": strings.ReplaceAll(everyKey, "\n", " \n\t"),
		"no LF":    strings.TrimSpace(everyKey),
	} {
		got, err := parse(text)
		require.NoError(t, err, name)
		assert.Equal(t, want.Config(), got.Config(), name)
	}
}

func TestWhatThePluginWouldMisread(t *testing.T) {
	for _, tt := range []struct{ member, value, plainMember, plainValue, warning string }{
		{member: "  a.test", plainMember: "a.test", warning: "indented"},
		{member: "a.test # rack 2", plainMember: "a.test", warning: "comment"},
		{member: "a.test Weight=2", plainMember: "a.test weight=2", warning: "lower case"},
		{member: "a.test weight = 2", plainMember: "a.test weight=2", warning: "blanks"},
		{member: "a.test weight=010", plainMember: "a.test weight=10", warning: "octal"},
		{member: "a.test:0100", plainMember: "a.test:100", warning: "octal"},
		{member: "http://a.test/", plainMember: "a.test", warning: `"/"`},
		{member: "[::1]:80", plainMember: "::1", warning: "IPv6"},
		{member: "a.test" + strings.Repeat(" ", 1014), plainMember: "a.test", warning: "1,020"},
		{value: "blacklist=a.test, b.test", plainValue: "blacklist=a.test,b.test", warning: "blank"},
		{value: "HealthFreq=9", plainValue: "healthfreq=9", warning: "lower case"},
	} {
		got, err := parse(around(tt.member, tt.value))
		require.NoError(t, err)
		want, err := parse(around(tt.plainMember, tt.plainValue))
		require.NoError(t, err)
		assert.Equal(t, want.Config(), got.Config())
		require.Len(t, got.Warnings(), 1, tt)
		assert.Equal(t, diag.Unportable, got.Warnings()[0].Kind)
		assert.Contains(t, got.Warnings()[0].Message, tt.warning)
	}
}

func TestWarnings(t *testing.T) {
	long := strings.Repeat("x", 63)
	self := func(port uint16) nexthop.Options {
		return nexthop.Options{Self: hoststatus.Self{Names: []string{"first.test"}, Port: port}}
	}
	for _, tt := range []struct {
		loader              Loader
		member, value, want string
	}{
		{member: "http://a.test:443", want: ":3: port 443 is reached by https"},
		{member: long + "1\n" + long + "2", want: ":4: " + long + "1:80 and"},
		{member: "first.test:81", loader: Loader{Hash: Squid}, want: ":3: Squid cannot share"},
		{member: "first.test:81", loader: Loader{Options: self(0)}, want: ":3: first.test:81 is a second member"},
		{loader: Loader{Options: self(81)}, want: ": this host (first.test:81) is not a member"},
		{member: "a.test group=2", want: ": ATS refuses more groups (2)"},
		{value: "replicationfactor=2", want: ":6: replicationfactor is more"},
		{value: "hctimeout=30", want: ":6: hctimeout is cut to 29s"},
		{value: "blacklist=a\nwhitelist=b", want: ":6: the blacklist has no effect"},
		{value: "mode=\nmode=pre-remap", want: ":6: mode is set again on line 7"},
		{value: "mode=post-remap", want: ":6: post-remap has no allowfwdport"},
		{value: "allowfwdport=81\nmode=post-remap", want: ":6: allowfwdport is not the port"},
	} {
		a, err := tt.loader.Parse("f", strings.NewReader(around(tt.member, tt.value)))
		require.NoError(t, err)
		require.Len(t, a.Warnings(), 1, tt.want)
		assert.Contains(t, a.Warnings()[0].Error(), "f"+tt.want)
	}
}

func TestBadLines(t *testing.T) {
	check := func(text string, line int, want string) {
		_, err := parse(text)
		problems := errorsOf(t, err)
		require.Len(t, problems, 1, text)
		assert.Equal(t, line, problems[0].Line, text)
		assert.Contains(t, problems[0].Message, want)
		assert.NotContains(t, err.Error(), "secret")

		lenient, err := Loader{Lenient: true}.Parse("f", strings.NewReader(text))
		require.NoError(t, err, text)
		without, _ := parse(around("", ""))
		assert.Equal(t, without.Config(), lenient.Config(), "a lenient load skips the line")
		assert.True(t, slices.ContainsFunc(lenient.Warnings(), func(p diag.Problem) bool { return p.Kind == diag.Invalid && p.Line == line }))
	}
	for member, want := range map[string]string{
		"a.test 8080": "one member", "a.test weight=": "whole number", "a.test weight=1.5": "whole number",
		"a.test wieght=1": `did you mean "weight"`, "a.test group=1 group=2": "twice", "FIRST.test.:80": "listed twice",
		"a.test:http": "port", "ftp://a.test": "scheme", "a.test/path": "host name", "u:secret@a.test": "port",
		"mode=pre-remap": "under [Values]", "[Server]": `did you mean "servers"`, "[Servers": "heading", "“a.test”": "curly quote",
	} {
		check(around(member, ""), 3, want)
	}
	for value, want := range map[string]string{
		"a.test": "under [Servers]", "healthfrq=1": `did you mean "healthfreq"`, "healthfreq=5m": "in seconds",
		"mode=remap": "post-remap", "whitelist=ok.test,*.test": "listed host", "healthcheck=/up": "absolute URL",
		"healthcheck=tcp://{host}": "scheme", "healthcheck=http://u:secret@{host}/": "password",
		"healthcheck=http://{host}/{Host}": "substitutions", "healthcheck=http://{host}/%zz": "escape",
		"healthcheck=http://{host}/a HTTP/1.1": "blank",
	} {
		check(around("", value), 6, want)
	}
	check("a.test\n"+around("", ""), 1, "no section")
}

func TestFailuresOfTheWholeFile(t *testing.T) {
	_, err := Load("no/such/carp.config")
	require.ErrorIs(t, err, fs.ErrNotExist)
	for _, text := range []string{"", "[Servers]\n", "[Servers]\n!\n"} {
		_, err := Loader{Lenient: true}.Parse("f", strings.NewReader(text))
		assert.EqualError(t, err, "f: the array has no members")
	}
	_, err = parse(around("a.test:x", "b=1"))
	assert.Len(t, errorsOf(t, err), 2, "every error is listed")
}

func TestLimits(t *testing.T) {
	for _, tt := range []struct {
		member, value string
		low, high     int
	}{
		{member: "a.test:%d", low: 1, high: 65535},
		{member: "a.test weight=%d", low: 1, high: 100_000},
		{member: "a.test group=%d", high: 1_000_000},
		{value: "healthfreq=%d", low: 1, high: 86400},
		{value: "hctimeout=%d", low: 1, high: 86400},
		{value: "reloadfreq=%d", low: 1, high: 86400},
		{value: "allowfwdport=%d", high: 65535},
		{value: "replicationfactor=%d", low: 1, high: 4096},
	} {
		for n, ok := range map[int]bool{tt.low - 1: false, tt.low: true, tt.high: true, tt.high + 1: false} {
			text := fmt.Sprintf(around(tt.member, tt.value), n)
			_, err := parse(text)
			assert.Equal(t, ok, err == nil, text)
		}
	}
}

func TestMemberLimit(t *testing.T) {
	var text strings.Builder
	text.WriteString("[Servers]\n")
	for i := range 4096 {
		fmt.Fprintf(&text, "n%d.test weight=%d\n", i, 1+i%2*99_999)
	}
	a, err := parse(text.String())
	require.NoError(t, err)
	assert.False(t, slices.ContainsFunc(a.ranker.slots, func(s slot) bool { return !(s.multiplier > 0.01 && s.multiplier < 100) }))
	_, err = parse(text.String() + "more.test\n")
	assert.EqualError(t, err, "carp.config:4098: more than the limit of 4096 members")
}

func TestSquidNeedsAThousandthOfTheWeight(t *testing.T) {
	_, err := Loader{Hash: Squid}.Parse("f", strings.NewReader(around("a.test weight=999", "")))
	require.NoError(t, err)
	_, err = Loader{Hash: Squid}.Parse("f", strings.NewReader(around("a.test weight=1000", "")))
	assert.ErrorContains(t, err, "f:2: first.test:80 has less than a thousandth")
}

func TestNewArray(t *testing.T) {
	one := []Member{{Host: "a.test"}}
	for _, cfg := range []Config{
		{}, {Members: []Member{{Host: "a\r\nb"}}}, {Members: []Member{{Host: "a", Weight: -1}}},
		{Members: []Member{{Host: "a", Group: -1}}}, {Members: slices.Repeat(one, 2)},
		{Members: one, Hash: 2}, {Members: one, Mode: 2}, {Members: one, Replicas: -1}, {Members: one, HealthCheck: "up"},
		{Members: one, ReloadInterval: -1}, {Members: one, HealthInterval: 25 * time.Hour}, {Members: one, Blacklist: []string{""}},
		{Members: []Member{{Host: "::1"}}, HealthCheck: "http://hc.{host}/"},
	} {
		_, err := NewArray(cfg, nexthop.Options{})
		assert.Len(t, errorsOf(t, err), 1, "%+v", cfg)
	}

	a := mustArray(t, Config{Members: one})
	one[0].Host, a.Config().Members[0].Host = "changed", "changed"
	assert.Equal(t, "a.test", a.Config().Members[0].Host)
}

func TestHashAsText(t *testing.T) {
	var h Hash
	require.NoError(t, h.UnmarshalText([]byte("Squid")))
	require.ErrorContains(t, h.UnmarshalText([]byte("md5")), "ats, squid")
	text, err := h.MarshalText()
	require.NoError(t, err)
	assert.Equal(t, "squid", string(text))
}

func FuzzParse(f *testing.F) {
	f.Add(everyKey, false, false)
	f.Add(around("[fe80::1%eth0]:81 weight = 010 # c", "blacklist=a, [::1]:80"), true, false)
	f.Add(around("a.test 80 weight=", "healthfreq=0x")+"[x]\n=", true, true)
	f.Fuzz(func(t *testing.T, text string, squid, lenient bool) {
		loader := Loader{Lenient: lenient}
		if squid {
			loader.Hash = Squid
		}
		a, err := loader.Parse("f", strings.NewReader(text))
		if err != nil {
			require.NotEmpty(t, errorsOf(t, err))
			return
		}
		for _, s := range a.ranker.slots {
			require.True(t, s.multiplier > 0 && !math.IsInf(s.multiplier, 0))
		}
		hops := a.Route(nthRequest(1)).Hops()
		require.Len(t, hops, len(a.members))
		again := mustArray(t, a.Config())
		require.Equal(t, a.Config(), again.Config())
		require.Equal(t, hops, again.Route(nthRequest(1)).Hops())
	})
}
