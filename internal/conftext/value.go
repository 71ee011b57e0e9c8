package conftext

import (
	"fmt"
	"iter"
	"maps"
	"slices"
	"strconv"
	"strings"
)

// Quote quotes a value for a message. It hides what may be a credential, and
// cuts a long value short.
func Quote(s string) string {
	if at := strings.LastIndexByte(s, '@'); at > 0 {
		s = "…" + s[at:]
	}
	const most = 80
	if len(s) > most {
		s = strings.ToValidUTF8(s[:most], "") + "…"
	}
	return strconv.Quote(s)
}

// Bool reads true, yes or on, and their opposites, in any case.
func Bool(s string) (value, ok bool) {
	switch strings.ToLower(s) {
	case "true", "yes", "y", "on":
		return true, true
	case "false", "no", "n", "off":
		return false, true
	}
	return false, false
}

// Int reads a decimal number from low to high.
func Int(s string, low, high int) (int, error) {
	n, err := strconv.Atoi(s)
	if err != nil || n < low || n > high {
		return 0, fmt.Errorf("%s is not a whole number from %d to %d", Quote(s), low, high)
	}
	return n, nil
}

// Keyword looks s up in any case. The keys of words are in lower case.
func Keyword[T any](s string, words map[string]T) (T, error) {
	value, ok := words[strings.ToLower(s)]
	if !ok {
		names := strings.Join(slices.Sorted(maps.Keys(words)), ", ")
		return value, fmt.Errorf("%s is not one of %s%s", Quote(s), names, Suggest(s, maps.Keys(words)))
	}
	return value, nil
}

// Lookalike returns an error naming the first character of s that a word
// processor puts in place of a plain one.
func Lookalike(s string) error {
	// The second group is curly quotes as Windows-1252 saves them.
	if strings.ContainsAny(s, "“”„‘’") || hasStrayByte(s, 0x91, 0x94) {
		return fmt.Errorf("curly quote in %s: use straight quotes", Quote(s))
	}
	switch {
	case strings.ContainsAny(s, "\u00a0\u202f") || hasStrayByte(s, 0xa0, 0xa0):
		return fmt.Errorf("no-break space in %s: use a plain space", Quote(s))
	case strings.ContainsAny(s, "\u200b\u200e\u200f\u2060\ufeff"):
		return fmt.Errorf("invisible character in %s: remove it", Quote(s))
	case strings.ContainsAny(s, "–—−"):
		return fmt.Errorf("long dash in %s: use a hyphen", Quote(s))
	}
	return nil
}

// hasStrayByte reports whether s has a byte in the range that is not part of a
// UTF-8 sequence.
func hasStrayByte(s string, low, high byte) bool {
	for i, r := range s {
		if r == '\ufffd' && low <= s[i] && s[i] <= high {
			return true
		}
	}
	return false
}

// Suggest returns `; did you mean "x"?` for the candidate nearest to word, or
// "" if none is near.
func Suggest(word string, candidates iter.Seq[string]) string {
	if len(word) > 64 {
		return ""
	}
	word = strings.ToLower(word)
	best, least := "", min(len(word)/3+1, 4)+1
	for c := range candidates {
		if d := distance(word, strings.ToLower(c)); d < least || d == least && best != "" && c < best {
			best, least = c, d
		}
	}
	if best == "" {
		return ""
	}
	return "; did you mean " + Quote(best) + "?"
}

// distance counts the insertions, deletions and changes that turn a into b.
func distance(a, b string) int {
	row := make([]int, len(b)+1)
	for j := range row {
		row[j] = j
	}
	for i := range len(a) {
		diagonal := row[0]
		row[0] = i + 1
		for j := range len(b) {
			change := diagonal
			if a[i] != b[j] {
				change++
			}
			diagonal, row[j+1] = row[j+1], min(change, row[j]+1, row[j+1]+1)
		}
	}
	return row[len(b)]
}

// LeadingInt reads the decimal number that s starts with, as C's atoi does.
func LeadingInt(s string) (n int64, ok bool) {
	s = strings.TrimSpace(s)
	digits := strings.TrimPrefix(strings.TrimPrefix(s, "+"), "-")
	n, err := strconv.ParseInt(s[:len(s)-len(strings.TrimLeft(digits, "0123456789"))], 10, 64)
	return n, err == nil
}
