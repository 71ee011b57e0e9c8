package via_test

import (
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/cachetier/cachetier/internal/via"
)

func TestReceivers(t *testing.T) {
	for line, want := range map[string][]string{
		"":                                nil,
		"1.1":                             nil,
		"1.1 (a)":                         nil,
		"1.0 a, HTTP/1.1 b:80,2\t[::1]:8": {"a", "b:80", "[::1]:8"},
		" , 1.1  a ,, ":                   {"a"},
		"1.1 a(squid), 1.1 b":             {"a", "b"},
		"1.1 a (x, 1.1 y), 1.1 b":         {"a", "b"},
		"1.1 a (x (y), 1.1 z), 1.1 b":     {"a", "b"},
		`1.1 a (x \), 1.1 y), 1.1 b`:      {"a", "b"},
		"1.1 a (open, 1.1 b (x), 1.1 c":   {"a", "b", "c"},
		`1.1 a (open\, 1.1 b`:             {"a", "b"},
		"1.1 a ), 1.1 b":                  {"a", "b"},
	} {
		assert.Equal(t, want, slices.Collect(via.Receivers([]string{line})), line)
	}
}

func TestCount(t *testing.T) {
	lines := []string{"1.1 cache10, 1.1 Cache1 (cache2)", "1.1 cache1:8080, 1.1 cache1"}
	for name, want := range map[string]int{"cache1": 2, "cache1:8080": 1, "cache2": 0, "cache": 0, "1.1": 0, "": 0} {
		assert.Equal(t, want, via.Count(lines, name), name)
	}
}

func FuzzAppendedEntryIsCounted(f *testing.F) {
	for _, seed := range []string{"", "1.1 a (", `1.1 a (\`, "((,)", `"`} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, sent string) {
		assert.Positive(t, via.Count([]string{sent + ", 1.1 self, 1.1 next (squid)"}, "self"))
	})
}
