package icp

import (
	"fmt"
	"io/fs"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"testing/fstest"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/cachetier/cachetier/diag"
)

const soundLine = "a.test:192.0.2.1:1:8080:3130:0:0.0.0.0:1:"

func parseText(text string) (*Config, error) { return Parse("icp.config", strings.NewReader(text)) }

type lineCase struct {
	line    string
	want    Peer
	warning string
}

func soundLines() []lineCase {
	ip := netip.MustParseAddr
	a := Peer{Host: "a.test", IP: ip("192.0.2.1"), HTTPPort: 8080, ICPPort: 3130, Parent: true}
	named := Peer{Host: "a.test", HTTPPort: 1, ICPPort: 65535}
	six := Peer{Host: "a.test", IP: ip("2001:db8::1"), HTTPPort: 80, ICPPort: 3130, Group: ip("ff05::7"), TTL: 255}
	return []lineCase{
		{soundLine, a, ""},
		{" \t" + soundLine + "\r\n", a, ""},
		{strings.ReplaceAll(soundLine, ":", ";"), a, ""},
		{strings.ReplaceAll(soundLine, ":", "|"), a, ""},
		{strings.ReplaceAll(soundLine, ":", ","), a, ""},
		{strings.ReplaceAll(soundLine, ":", " "), a, ""},
		{strings.ReplaceAll(soundLine, ":", "\t"), a, ""},
		{strings.ReplaceAll(soundLine, ":", "::"), a, ""},
		{strings.ReplaceAll(soundLine, ":", ": "), a, ""},
		{"a.test: 192.0.2.1: 1: 8080: 3130: 0: 0.0.0.0: 1", a, "no final separator"},
		{"a.test;::ffff:192.0.2.1;1;8080;3130;0;239.1.1.1;9;", a, ""},
		{strings.TrimSuffix(soundLine, ":"), a, "no final separator"},
		{soundLine + " # east; rack 1", a, "a comment"},
		{"a.test:192.0.2.1:1:8080:3130:0:0.0.0.0:0:", a, "MC_TTL below 1"},
		{"a.test:192.0.2.1:1:8080:3130:0:::", a, "an empty MC_IP"},
		{"\ufeff" + soundLine, a, "byte-order mark"},
		{"a.test::2:1:65535:0:0.0.0.0:1:", named, "an empty host_IP"},
		{"a.test:0.0.0.0:2:1:65535:0:0.0.0.0:1:", named, ""},
		{":192.0.2.1:2:80:3130:1:239.1.1.1:1:", Peer{IP: a.IP, HTTPPort: 80, ICPPort: 3130, Group: ip("239.1.1.1"), TTL: 1}, ""},
		{"192.0.2.1:0.0.0.0:2:80:3130:0:0.0.0.0:1:", Peer{Host: "192.0.2.1", IP: a.IP, HTTPPort: 80, ICPPort: 3130}, ""},
		{"a.test;2001:db8::1;2;80;3130;1;ff05::7;255;", six, ""},
		{"a.test|2001:db8::1|2|80|3130|1|ff05::7|255", six, "no final separator"},
		{"a.test 2001:db8::1 2 80 3130 1 ff05::7 255 ", six, ""},
	}
}

func TestParseLine(t *testing.T) {
	for _, c := range soundLines() {
		cfg, err := parseText(c.line)
		require.NoError(t, err, c.line)
		assert.Equal(t, []Peer{c.want}, cfg.Peers, c.line)
		if c.warning == "" {
			assert.Empty(t, cfg.Warnings(), c.line)
		} else if assert.Len(t, cfg.Warnings(), 1, c.line) {
			assert.Equal(t, diag.Unportable, cfg.Warnings()[0].Kind)
			assert.Contains(t, cfg.Warnings()[0].Message, c.warning)
		}
	}
}

func badLines() map[string]string {
	return map[string]string{
		":":                                      "found 1",
		"b:192.0.2.2:1:80:3130:0:0.0.0.0:":       "found 7",
		"b:192.0.2.2:1:80:3130:0:0.0.0.0:1:1:":   "found 9",
		"b:2001:db8::1:1:80:3130:0:0.0.0.0:1:":   `separate them with ";"`,
		"::1:80:3130:0:0.0.0.0:1:":               "a host name or an IP address",
		"b/c:192.0.2.2:1:80:3130:0:0.0.0.0:1:":   `"b/c" is not a host name`,
		"u:secret@b;;1;80;3130;0;0.0.0.0;1;":     `"…@b" is not a host name`,
		"b:192.0.2:1:80:3130:0:0.0.0.0:1:":       "host_IP",
		"b:239.1.1.1:1:80:3130:0:0.0.0.0:1:":     "not the address of one host",
		"b;fe80::1%a b;1;80;3130;0;0.0.0.0;1;":   "not the address of one host",
		"b:192.0.2.2:0:80:3130:0:0.0.0.0:1:":     "ctype",
		"b:192.0.2.2:4:80:3130:0:0.0.0.0:1:":     "ctype",
		"b:192.0.2.2:1:0:3130:0:0.0.0.0:1:":      "proxy_port",
		"b:192.0.2.2:1:80:65536:0:0.0.0.0:1:":    "icp_port",
		"b:192.0.2.2:1:80:3130:2:0.0.0.0:1:":     "MC_on",
		"b:192.0.2.2:1:80:3130:0:none:1:":        "MC_IP",
		"b:192.0.2.2:1:80:3130:1::1:":            "MC_IP",
		"b:192.0.2.2:1:80:3130:1:192.0.2.3:1:":   "not a multicast address",
		"b;192.0.2.2;1;80;3130;1;ff05::7;1;":     "both be IPv4",
		"b:192.0.2.2:1:80:3130:1:239.1.1.1:0:":   "MC_TTL",
		"b:192.0.2.2:1:80:3130:1:239.1.1.1:256:": "MC_TTL",
		"b–1:192.0.2.2:1:80:3130:0:0.0.0.0:1:":   "long dash",
	}
}

func TestParseBadLine(t *testing.T) {
	for line, want := range badLines() {
		text := "# peers\n\n" + line + "\n" + soundLine
		_, err := parseText(text)
		var failed *diag.Error
		require.ErrorAs(t, err, &failed, line)
		require.Len(t, failed.Errors, 1, line)
		assert.Equal(t, diag.Position{File: "icp.config", Line: 3}, failed.Errors[0].Position)
		assert.Contains(t, failed.Errors[0].Message, want)

		cfg, err := Loader{Lenient: true}.Parse("icp.config", strings.NewReader(text))
		require.NoError(t, err)
		assert.Len(t, cfg.Peers, 1)
		require.Len(t, cfg.Warnings(), 1)
		assert.Equal(t, diag.Invalid, cfg.Warnings()[0].Kind)
	}
}

func TestParseIgnoresLocalAndRepeated(t *testing.T) {
	cfg, err := parseText("localhost:0.0.0.0:3:8080:3130:0:0.0.0.0:1:\n")
	require.NoError(t, err)
	assert.Empty(t, cfg.Peers)
	assert.Equal(t, "[icp.config: no parent or sibling is listed]", fmt.Sprint(cfg.Warnings()))

	cfg, err = parseText(soundLine + "\nb.test:192.0.2.1:2:81:3130:0:0.0.0.0:1:\nb.test:192.0.2.1:2:81:3131:0:0.0.0.0:1:")
	require.NoError(t, err)
	assert.Equal(t, "[a.test:3130 b.test:3131]", fmt.Sprint(cfg.Peers))
	assert.Equal(t, "[icp.config:2: ignored: line 1 already lists 192.0.2.1:3130]", fmt.Sprint(cfg.Warnings()))
}

func TestParseLimits(t *testing.T) {
	lines := func(n int) string {
		var b strings.Builder
		for i := range n {
			fmt.Fprintf(&b, "p%d.test:0.0.0.0:2:80:3130:0:0.0.0.0:1:\n", i)
		}
		return b.String()
	}
	for n, warnings := range map[int]int{63: 0, 64: 1, 1024: 1} {
		cfg, err := parseText(lines(n))
		require.NoError(t, err)
		assert.Len(t, cfg.Peers, n)
		assert.Len(t, cfg.Warnings(), warnings)
	}
	_, err := Loader{Lenient: true}.Parse("f", strings.NewReader(lines(1025)))
	assert.EqualError(t, err, "f:1025: more than the limit of 1024 peers")
}

func TestLoad(t *testing.T) {
	path := filepath.Join(t.TempDir(), "icp.config")
	_, err := Load(path)
	require.ErrorIs(t, err, fs.ErrNotExist)

	require.NoError(t, os.WriteFile(path, []byte(soundLine), 0o600))
	fromPath, err := Load(path)
	require.NoError(t, err)
	assert.Len(t, fromPath.Peers, 1)

	fromFS, err := Loader{}.LoadFS(fstest.MapFS{"f": {Data: []byte(soundLine)}}, "f")
	require.NoError(t, err)
	assert.Equal(t, fromPath, fromFS)
}

func FuzzParse(f *testing.F) {
	for _, c := range soundLines() {
		f.Add(c.line + "\n# comment\n" + soundLine)
	}
	for line := range badLines() {
		f.Add(line)
	}
	f.Fuzz(func(t *testing.T, text string) {
		strict, strictErr := parseText(text)
		cfg, err := Loader{Lenient: true}.Parse("icp.config", strings.NewReader(text))
		if err != nil {
			require.Error(t, strictErr)
			return
		}
		if strictErr == nil {
			require.Equal(t, strict, cfg)
		}
		for _, w := range cfg.Warnings() {
			require.NotContains(t, w.Error(), "\n")
		}
		for _, p := range cfg.Peers {
			require.NoError(t, p.check())
			require.False(t, strings.ContainsAny(p.String()+p.httpAddr().Addr().Zone(), " \r\n"))
		}
	})
}
