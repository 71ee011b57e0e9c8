package cachecontrol

import (
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
)

func seconds(n int) Seconds { return Seconds{time.Duration(n) * time.Second, true} }

func TestParse(t *testing.T) {
	for text, want := range map[string]Directives{
		"":                                  {},
		" ,, unknown=1":                     {},
		"No-Store,\tNO-CACHE":               {NoStore: true, NoCache: true},
		"public\nonly-if-cached":            {Public: true, OnlyIfCached: true},
		"must-revalidate, proxy-revalidate": {MustRevalidate: true, ProxyRevalidate: true},
		`private="a, public"`:               {Private: true},
		`x="a\", public, b"`:                {},
		`x="a, private`:                     {Private: true},
		`x"a, private, y="b"`:               {Private: true},
		"max-age=60; private":               {MaxAge: seconds(60), Private: true},
		"no-store;edge1":                    {NoStore: true},
		"no-cache no-store":                 {NoCache: true, NoStore: true},
		"private max-age=60":                {Private: true},
		"max-age=60 Private":                {MaxAge: seconds(0), Private: true},
		`"no-store, private"`:               {NoStore: true, Private: true},
		"'private', “no-store”":             {NoStore: true, Private: true},
		"\ufeffprivate":                     {Private: true},
		"Cache-Control:private":             {Private: true},
		"not public":                        {},
		`x=private, y="a no-store"`:         {},
		"!no-store":                         {},
		"no-store-remote":                   {},
		`max-age="5", s-maxage = 6`:         {MaxAge: seconds(5), SMaxAge: seconds(6)},
		"max-age=9\nmax-age=3, max-age=7":   {MaxAge: seconds(3)},
		"max-age=30+600":                    {MaxAge: seconds(30)},
		"max-age=soon, s-maxage=-1":         {MaxAge: seconds(0), SMaxAge: seconds(0)},
		"max-age":                           {MaxAge: seconds(0)},
		"min-fresh=99999999999999999999":    {MinFresh: seconds(1<<31 - 1)},
	} {
		assert.Equal(t, want, Parse(strings.Split(text, "\n")), text)
	}
}

func TestReload(t *testing.T) {
	for text, want := range map[string]bool{"no-cache": true, "max-age=00": true, "max-age=1": false, "": false} {
		d := Parse([]string{text})
		assert.Equal(t, want, d.Reload(), text)
	}
}

func FuzzAppendedDirectiveIsSeen(f *testing.F) {
	for _, seed := range []string{"", `a="`, `a="\`, `a="b"="`} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, before string) {
		assert.True(t, Parse([]string{before + ", private"}).Private)
	})
}
