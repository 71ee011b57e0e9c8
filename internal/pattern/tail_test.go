package pattern_test

import (
	"math/rand/v2"
	"regexp"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/cachetier/cachetier/diag"
	"github.com/cachetier/cachetier/internal/conftext"
	"github.com/cachetier/cachetier/internal/pattern"
)

func TestATailChangesNoMatch(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 2))
	join := func(most int, pieces ...string) (s string) {
		for range rng.IntN(most + 1) {
			s += pieces[rng.IntN(len(pieces))]
		}
		return s
	}
	compiler, tails := pattern.Compiler{Report: new(conftext.Report)}, 0
	for range 2000 {
		expr := join(4, "^", "a", "b", `\.`, "(.*)", "(a|ab)", "(b+?)", "(a)?", `\b`, "$", "(?i)", "(?m)", "|", "[^.]*", "a{2}") + join(2, "a", "b", `\.`) + "$"
		want := regexp.MustCompile(expr)
		got, err := compiler.Compile(diag.Position{}, expr)
		require.NoError(t, err)
		if got.Tail() != "" {
			tails++
		}
		for range 20 {
			text := join(5, "a", "b", ".", "A", "\n")
			groups := want.FindStringSubmatch(text)
			require.Equal(t, groups != nil, got.MatchWide([]byte(text)), "%q in %q", expr, text)
			require.Equal(t, strings.TrimRight(strings.Join(groups, "|"), "|"), strings.TrimRight(strings.Join(got.Find(text), "|"), "|"), "%q in %q", expr, text)
		}
	}
	require.Greater(t, tails, 400)
}
