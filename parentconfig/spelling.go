package parentconfig

import (
	"strings"
	"unicode/utf8"

	"github.com/cachetier/cachetier/diag"
	"github.com/cachetier/cachetier/internal/conftext"
	"github.com/cachetier/cachetier/internal/pattern"
	"github.com/cachetier/cachetier/internal/poolconf"
)

// readAsATS returns a field as ATS reads it, and warns if that is not how it
// looks or if ATS would refuse it.
func (p *parser) readAsATS(f field) field {
	if p.loader.Options.ATS9 && poolconf.NewInATS10(f.key) {
		p.unportable("ATS 9 would drop this rule: it has no %s", f.key)
	}
	if !f.quoted {
		if unreadable(f.value[1:]) {
			p.unportable("ATS would drop this rule: %s needs quotes, as it has a backslash before a digit or a byte outside ASCII", f.key)
		}
		f.value = p.dropLeadingBackslash(f)
	}
	if advice := misleading(f); advice != "" {
		p.warnf(diag.Caution, "%s: %s", f.key, advice)
	}
	return f
}

// unreadable reports whether ATS refuses s in an unquoted value.
func unreadable(s string) bool {
	for i := range len(s) {
		if s[i] >= utf8.RuneSelf || s[i] == '\\' && i+1 < len(s) && s[i+1]-'0' < 10 {
			return true
		}
	}
	return false
}

// dropLeadingBackslash returns an unquoted value.
//
// ATS oddity: a backslash that starts one is dropped, so \d+ means d+.
func (p *parser) dropLeadingBackslash(f field) string {
	rest, ok := strings.CutPrefix(f.value, `\`)
	if !ok {
		return f.value
	}
	usable := strings.Trim(rest, ",") != ""
	if usable && strings.HasSuffix(f.key, "_regex") {
		trial := pattern.Compiler{Report: new(conftext.Report)}
		pat, err := trial.Compile(p.pos, rest)
		usable = err == nil && !pat.Unsupported()
	}
	if !usable {
		p.unportable("%s: ATS drops the backslash that starts an unquoted value, and could not use what is left", f.key)
		return f.value
	}
	p.warnf(diag.Caution, "%s is read as %s, as in ATS, which drops the backslash that starts an unquoted value; double it to keep it",
		f.key, conftext.Quote(rest))
	return rest
}

// misleading returns advice on a value that is valid, but does not mean what it
// seems to.
func misleading(f field) string {
	switch {
	case f.unescaped && strings.HasSuffix(f.key, "_regex"):
		return "quotes remove each backslash; double it, or leave the quotes out"
	case f.key == "url_regex" && hasLiteralPlus(f.value), f.key == "url" && strings.Contains(f.value, "+"):
		return `a "+" in a URL is read as a blank, as in ATS, so a plus here matches only %2B`
	case f.key == "url" && strings.Contains(f.value, "%"):
		return "ATS decodes the request's URL but not this one, so there an escape here does not match"
	case f.key == "suffix" && (strings.ContainsAny(f.value, ";|") || strings.Contains(f.value, "*.")):
		return "suffixes are plain text between commas, such as jpg,png"
	case f.key == "suffix" && strings.ContainsAny(f.value, blanks):
		return "a blank is part of its suffix, as in ATS, so that suffix never matches"
	case f.key == "suffix" && strings.Contains(f.value, "*") && strings.Trim(f.value, ",") != "*":
		return `"*" means anything only when it stands alone, as in ATS`
	case f.key == "prefix" && strings.ContainsAny(f.value, "*?"):
		return "a prefix is plain text, and is matched against the path alone"
	case f.key == "dest_host" && f.value[0] == '.':
		return "no host starts with a dot; dest_domain covers subdomains"
	}
	return ""
}

// hasLiteralPlus reports whether a pattern has a "+" that is not a repeat.
func hasLiteralPlus(expr string) bool {
	inClass := false
	for i := 0; i < len(expr); i++ {
		escaped := expr[i] == '\\' && i+1 < len(expr)
		if escaped {
			i++
		}
		switch c := expr[i]; {
		case c == '+' && (escaped || inClass):
			return true
		case !escaped && (c == '[' || c == ']'):
			inClass = c == '['
		}
	}
	return false
}

// mayBeEmpty reports whether ATS loads key="", and still uses the rule.
func mayBeEmpty(key string) bool {
	switch key {
	case "prefix", "method", "qstring", "secondary_mode", "ignore_self_detect", keySimpleCodes, keyUnavailableCodes:
		return true
	}
	return strings.HasPrefix(key, "hash_")
}

func (p *parser) takeEmpty(d *draft, key string) {
	switch key {
	case keySimpleCodes:
		d.cfg.Retry.SimpleCodes = nil
	case keyUnavailableCodes:
		d.cfg.Retry.MarkdownCodes = nil
	default:
		p.warnf(diag.NoEffect, "%s is empty, and has no effect", key)
		return
	}
	p.warnf(diag.Caution, "%s is empty, so no code of that kind is retried", key)
}
