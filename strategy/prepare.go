package strategy

import (
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"strings"
	"unicode/utf8"
)

// indentation returns the start of a line up to its first word, dashes included.
func indentation(line string) string {
	rest := strings.TrimLeft(line, " \t")
	for len(rest) > 1 && rest[0] == '-' && (rest[1] == ' ' || rest[1] == '\t') {
		rest = strings.TrimLeft(rest[1:], " \t")
	}
	return line[:len(line)-len(rest)]
}

func hasTabIndent(text string) bool { return tabIndentLine(text) > 0 }

// tabIndentLine returns the first line with a tab in its indentation, or 0.
func tabIndentLine(text string) int {
	if !strings.Contains(text, "\t") {
		return 0
	}
	n := 0
	for line := range strings.Lines(text) {
		if n++; strings.Contains(indentation(line), "\t") {
			return n
		}
	}
	return 0
}

// expandTabs turns the tabs in each line's indentation into spaces.
func expandTabs(text string, width int) string {
	var b strings.Builder
	for line := range strings.Lines(text) {
		indent, start := indentation(line), b.Len()
		for i := range len(indent) {
			if indent[i] == '\t' {
				b.WriteString(strings.Repeat(" ", width-(b.Len()-start)%width))
			} else {
				b.WriteByte(indent[i])
			}
		}
		b.WriteString(line[len(indent):])
	}
	return b.String()
}

// A mask hides from yaml.v3 the bytes that it refuses and ATS accepts: dots and
// the like in an anchor's name, and text that is not UTF-8. Each becomes the
// mask's word and two hex digits. Since values are unmasked again, it does no
// harm to mistake part of a string for an anchor.
type mask string

func newMask(text string) mask {
	for c := 'a'; c <= 'f'; c++ {
		if word := "zq" + string(c); !strings.Contains(text, word) {
			return mask(word)
		}
	}
	sum := sha256.Sum256([]byte(text))
	return mask("zq" + hex.EncodeToString(sum[:4]))
}

func (m mask) hide(text string) string {
	var b strings.Builder
	copied, inAnchor := 0, false
	for i := 0; i < len(text); {
		c, size, hidden := text[i], 1, false
		switch {
		case isAnchorChar(c):
		case c == '&' || c == '*':
			inAnchor = i == 0 || strings.IndexByte(" \t\n[{,", text[i-1]) >= 0
		case inAnchor && (c == '.' || strings.IndexByte("/:+@", c) >= 0 && i+1 < len(text) && isAnchorChar(text[i+1])):
			hidden = true
		case c >= utf8.RuneSelf:
			var r rune
			r, size = utf8.DecodeRuneInString(text[i:])
			hidden = inAnchor || r < 0xa0 || r == 0x2028 || r == 0x2029 || r == 0xfeff || 0xfffd <= r && r <= 0xffff
		default:
			inAnchor, hidden = false, c < ' ' && c != '\n' && c != '\t' || c == 0x7f
		}
		if hidden {
			b.WriteString(text[copied:i])
			for j := range size {
				fmt.Fprintf(&b, "%s%02x", m, text[i+j])
			}
			copied = i + size
		}
		i += size
	}
	if copied == 0 {
		return text
	}
	b.WriteString(text[copied:])
	return b.String()
}

func isAnchorChar(c byte) bool { return (c|0x20)-'a' < 26 || c-'0' < 10 || c == '-' || c == '_' }

func (m mask) reveal(s string) string {
	if !strings.Contains(s, string(m)) {
		return s
	}
	parts := strings.Split(s, string(m))
	for i, part := range parts[1:] {
		if c, err := hex.DecodeString(part[:min(len(part), 2)]); err == nil && len(c) == 1 {
			parts[i+1] = string(c) + part[2:]
		} else {
			parts[i+1] = string(m) + part // spelt with escapes in the file
		}
	}
	return strings.Join(parts, "")
}
