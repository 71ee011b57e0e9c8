package parentconfig_test

import (
	"fmt"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/cachetier/cachetier/nexthop"
	"github.com/cachetier/cachetier/parentconfig"
)

const ringRule = `dest_domain=. parent="a:80;b:80;c:80" secondary_parent=d:80 round_robin=consistent_hash `

func requireSameRoutes(t *testing.T, want, got *parentconfig.Rules, label string) {
	t.Helper()
	for i := range 40 {
		req := request(t, fmt.Sprint("http://h/", i))
		require.Equal(t, hops(want, req), hops(got, req), label)
	}
}

func TestValuesThatATSReadsOtherwiseThanTheyLook(t *testing.T) {
	for written, meant := range map[string]string{
		"hash_algorithm=SipHash13": "", "hash_seed0=0x10": "", "hash_replicas=0": "", `hash_seed1=""`: "", `qstring=""`: "",
		"secondary_mode=02": "secondary_mode=2", `hash_seed0=\7`: "hash_seed0=7",
	} {
		got := parse(t, ringRule+written)
		assert.Len(t, got.Warnings(), 1, written)
		requireSameRoutes(t, parse(t, ringRule+meant), got, written)
	}
}

func TestMisleadingSpellingsGetAWarning(t *testing.T) {
	for rule, want := range map[string]string{
		`url_regex=\.ts$`:                `is read as ".ts$"`,
		`url_regex=\(a`:                  "could not use what is left",
		`url_regex=(a)x\+`:               "matches only %2B",
		`url_regex=[a+]`:                 "matches only %2B",
		"url=http://h/%20":               "does not match",
		"url_regex=/café":                "needs quotes",
		`dest_domain=. prefix=a\1`:       "needs quotes",
		`dest_domain=. suffix="ts, jpg"`: "never matches",
		"dest_domain=. suffix=ts,*":      "stands alone",
		`dest_domain=. prefix="a\\b`:     "loses the last character",
		`url_regex=a+\[b+ prefix="é\\1"`: "",
	} {
		warnings := parse(t, "parent=p:80 "+rule).Warnings()
		if want == "" {
			assert.Empty(t, warnings, rule)
		} else if assert.Len(t, warnings, 1, rule) {
			assert.Contains(t, warnings[0].Message, want)
		}
	}
	old := load(t, parentconfig.Loader{Options: nexthop.Options{ATS9: true}}, ringRule+"hash_seed0=1")
	assert.Contains(t, fmt.Sprint(old.Warnings()), "ATS 9 would drop")
}

// The expected parents are those that ATS 9.2.9 chose.
func TestAnEmptyRingNameIsAName(t *testing.T) {
	rules := parse(t, `dest_domain=. parent="p1.test:8001&;p2.test:8001" round_robin=consistent_hash`)
	for path, want := range map[string]string{"/a.ts": "p1", "/a.jpg": "p2", "/ab": "p1", "/a0": "p1"} {
		assert.Equal(t, want, hops(rules, request(t, "http://h"+path))[:2], path)
	}
	assert.Len(t, rules.Warnings(), 1)
}

func TestDefaultHash(t *testing.T) {
	l := parentconfig.Loader{DefaultHash: nexthop.Hash{Key: nexthop.KeyHostname, SipHash13: true, Seed0: 5, Replicas: 9}}
	requireSameRoutes(t, parse(t, ringRule+"hash_algorithm=siphash13 hash_seed0=6 hash_replicas=9"), load(t, l, ringRule+"hash_seed0=6"), "")
}

func TestAPatternThatOnlyPCREHasLoadsWithAWarning(t *testing.T) {
	for _, expr := range []string{`a\hb`, `h/\Ka`, `(a(?1)?)`, `(?|(a)|(b))`, `a(*ACCEPT)`} {
		rules := parse(t, "url_regex="+expr+" parent=p:80\ndest_domain=. parent=q:80 go_direct=false")
		if assert.Len(t, rules.Warnings(), 1, expr) {
			assert.Contains(t, rules.Warnings()[0].Message, "matches nothing here", expr)
		}
		assert.Equal(t, "q:80", hops(rules, request(t, "http://h/ahb")), expr)
	}
}
