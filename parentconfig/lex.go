package parentconfig

import (
	"fmt"
	"strings"

	"github.com/cachetier/cachetier/internal/conftext"
	"github.com/cachetier/cachetier/internal/hostname"
)

const (
	blanks    = " \t\v\f"
	maxFields = 256
)

// A field is one key=value of a line. The key is in lower case.
type field struct{ key, value string }

// lex splits a line into fields, and reports whether a comment followed them.
func lex(line string) (fields []field, comment bool, err error) {
	for ; line != ""; line = strings.TrimLeft(line, blanks) {
		if line[0] == '#' {
			return fields, true, nil
		}
		if len(fields) == maxFields {
			return nil, false, fmt.Errorf("more than %d keys on one line", maxFields)
		}
		end := strings.IndexAny(line, "="+blanks)
		if end <= 0 || line[end] != '=' {
			return nil, false, strayWord(line, fields)
		}
		f := field{key: hostname.Lower(line[:end])}
		if line = line[end+1:]; strings.HasPrefix(line, `"`) {
			f.value, line = unquote(line[1:])
			if line != "" && !strings.Contains(blanks, line[:1]) {
				return nil, false, fmt.Errorf("no blank after the closing quote of %s", conftext.Quote(f.key))
			}
		} else {
			f.value, line = cutWord(line)
		}
		fields = append(fields, f)
	}
	return fields, false, nil
}

func cutWord(s string) (word, rest string) {
	if end := strings.IndexAny(s, blanks); end >= 0 {
		return s[:end], s[end:]
	}
	return s, ""
}

// unquote reads up to the closing quote.
//
// ATS oddities: a backslash is removed whatever follows it, even in a pattern,
// and the end of the line closes the quote.
func unquote(s string) (value, rest string) {
	if value, rest, _ = strings.Cut(s, `"`); !strings.Contains(value, `\`) {
		return value, rest
	}
	var b strings.Builder
	for i := 0; i < len(s); i++ {
		if s[i] == '"' {
			return b.String(), s[i+1:]
		}
		if s[i] == '\\' && i+1 < len(s) {
			i++
		}
		b.WriteByte(s[i])
	}
	return b.String(), ""
}

func strayWord(rest string, before []field) error {
	word, after := cutWord(rest)
	if err := conftext.Lookalike(word); err != nil {
		return err
	}
	hint := ""
	switch {
	case word == `\`:
		hint = "; a rule cannot continue on the next line"
	case word[0] == '=' || strings.HasPrefix(strings.TrimLeft(after, blanks), "="),
		len(before) > 0 && before[len(before)-1].value == "":
		hint = `; put no blanks round "="`
	case len(before) > 0:
		if err := conftext.Lookalike(before[len(before)-1].value); err != nil {
			return err
		}
		hint = "; a value with blanks needs double quotes"
	}
	return fmt.Errorf("%s is not key=value%s", conftext.Quote(word), hint)
}
