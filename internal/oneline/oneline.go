// Package oneline keeps text from a config or a request on one printable line.
package oneline

import (
	"strconv"
	"strings"
	"unicode/utf8"
)

// Escape escapes whatever could start a log line or steer a terminal.
func Escape(s string) string {
	if utf8.ValidString(s) && !strings.ContainsFunc(s, func(r rune) bool { return !strconv.IsPrint(r) }) {
		return s
	}
	quoted := strconv.Quote(s)
	return strings.ReplaceAll(quoted[1:len(quoted)-1], `\"`, `"`)
}
