// Package via reads and writes the Via header field (RFC 9110, section 7.6.3), in
// which each proxy that a request passes through adds an entry for itself.
package via

import (
	"iter"
	"strconv"
	"strings"
)

// Version returns the protocol of the entry for a message that arrived in the
// given version of HTTP. A message that states none counts as HTTP/1.1.
func Version(major, minor int) string {
	switch {
	case major > 1:
		return strconv.Itoa(major)
	case major == 1 && minor == 0:
		return "1.0"
	}
	return "1.1"
}

// Count returns how many entries in the lines of a Via field were added by the
// proxy called name. The whole name must match, including any port, but its
// case does not matter. An empty name matches nothing.
func Count(lines []string, name string) int {
	visits := 0
	for receiver := range Receivers(lines) {
		if strings.EqualFold(receiver, name) {
			visits++
		}
	}
	return visits
}

// Receivers yields the name in each entry, oldest first. An entry is a protocol,
// a name and an optional comment, as in "1.1 cache1:3128 (squid)". An entry
// without a name is skipped.
func Receivers(lines []string) iter.Seq[string] {
	return func(yield func(string) bool) {
		for _, line := range lines {
			for entry := range strings.SplitSeq(withoutComments(line), ",") {
				if words := strings.Fields(entry); len(words) >= 2 && !yield(words[1]) {
					return
				}
			}
		}
	}
}

// withoutComments replaces each comment in line with a blank. Comments nest, and
// may hold commas. One that is never closed is kept as text, so that a client
// cannot hide the entries that proxies append to its line.
func withoutComments(line string) string {
	if !strings.Contains(line, "(") {
		return line
	}
	var open []int // where each open comment starts in out
	out := make([]byte, 0, len(line))
	for i := 0; i < len(line); i++ {
		switch c, depth := line[i], len(open); {
		case c == '(':
			open, out = append(open, len(out)), append(out, ' ')
		case c == ')' && depth > 0:
			open, out = open[:depth-1], out[:open[depth-1]+1]
		case c == '\\' && depth > 0 && i+1 < len(line) && line[i+1] != ',':
			i++
		default:
			out = append(out, c)
		}
	}
	return string(out)
}
