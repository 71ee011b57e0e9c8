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
type field struct {
	key, value string
	quoted     bool
	unescaped  bool // quoting has removed a backslash from the value
}

// lex splits a line into fields. It reports a bad word and goes on, and returns
// whether there was none.
func (p *parser) lex(line string) (fields []field, whole bool) {
	whole = true
	for words := 0; line != ""; line, words = strings.TrimLeft(line, blanks), words+1 {
		if line[0] == '#' {
			p.unportable("ATS would drop this rule for its trailing comment")
			break
		}
		if words == maxFields {
			p.errorf("more than %d keys on one line", maxFields)
			return fields, false
		}
		end := strings.IndexAny(line, "="+blanks)
		if end <= 0 || line[end] != '=' {
			if whole { // those that follow are usually the same mistake
				p.errorf("%v", strayWord(line, fields))
			}
			_, line = cutWord(line)
			whole = false
			continue
		}
		f := field{key: hostname.Lower(line[:end]), quoted: strings.HasPrefix(line[end+1:], `"`)}
		written := line[end+1:]
		if f.value, line, f.unescaped = cutValue(line[end+1:]); line != "" && !strings.Contains(blanks, line[:1]) {
			p.errorf("no blank after the closing quote of %s", conftext.Quote(f.key))
			return fields, false
		}
		if f.quoted && line == "" && strings.Contains(written, `\`) && !strings.HasSuffix(written, `"`) {
			p.unportable("%s: ATS loses the last character of a value that has a backslash and no closing quote", f.key)
		}
		fields = append(fields, f)
	}
	return fields, whole
}

func cutValue(s string) (value, rest string, unescaped bool) {
	quoted, ok := strings.CutPrefix(s, `"`)
	if !ok {
		value, rest = cutWord(s)
		return value, rest, false
	}
	value, rest = unquote(quoted)
	// Escaping a backslash or a quote shows that the writer knows the rule.
	written := strings.ReplaceAll(strings.ReplaceAll(quoted[:len(quoted)-len(rest)], `\\`, ""), `\"`, "")
	return value, rest, strings.Contains(written, `\`)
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
