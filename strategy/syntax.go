package strategy

import (
	"errors"
	"io"
	"sort"
	"strconv"
	"strings"

	"gopkg.in/yaml.v3"

	"github.com/cachetier/cachetier/diag"
	"github.com/cachetier/cachetier/internal/conftext"
)

// maxItems bounds the memory of the syntax tree, which a file of very short
// items could make a hundred times its own size.
const maxItems = 12_000_000

// parse returns the root of the first document, or nil if there is none.
//
// It stops at a tree of nodes. Decoding further would expand every alias, and
// yaml.v3 refuses large files for that.
func (d *decoder) parse(text string, tabWidth int) *yaml.Node {
	items := 0
	for _, mark := range []string{",", "- ", "-\n", ": ", ":\n", "? ", "?\n", "["} {
		items += strings.Count(text, mark)
	}
	if items > maxItems {
		d.report.Fatalf(d.src.position(1), "more than the limit of %d YAML items", maxItems)
		return nil
	}
	if tabWidth > 0 {
		d.report.Warnf(d.src.position(tabIndentLine(text)), diag.Unportable,
			"YAML does not allow tabs in indentation, so ATS may refuse this file; taking tab stops every %d columns", tabWidth)
		text = expandTabs(text, tabWidth)
	}
	d.mask = newMask(text)
	text = d.mask.hide(text)
	d.budget = baseBudget + len(text)

	reader := strings.NewReader(text)
	first, later, err := readDocuments(reader)
	if err != nil {
		d.syntaxError(text[:len(text)-reader.Len()], err)
		return nil
	}
	if later != nil {
		d.laterDocument(first, later)
	}
	return first
}

// readDocuments returns the first document, and the next that is not empty.
func readDocuments(r io.Reader) (first, later *yaml.Node, err error) {
	defer func() {
		// yaml.v3 has assertions that malformed text can trip.
		if recover() != nil {
			err = errors.New("malformed YAML")
		}
	}()
	dec := yaml.NewDecoder(r)
	for {
		var doc yaml.Node
		switch err := dec.Decode(&doc); {
		case errors.Is(err, io.EOF):
			return first, nil, nil
		case err != nil:
			return nil, nil, err
		case len(doc.Content) == 0 || isNull(doc.Content[0]):
		case first != nil:
			return first, doc.Content[0], nil
		default:
			first = doc.Content[0]
		}
	}
}

func (d *decoder) laterDocument(first, later *yaml.Node) {
	const message = `only the first YAML document is read, and this starts another; remove the "---" or "..." above it`
	for i := 0; i < len(first.Content); i += 2 {
		if strings.EqualFold(first.Content[i].Value, "strategies") {
			d.warnf(later, diag.NoEffect, message)
			return
		}
	}
	d.report.Fatalf(d.position(later), message)
}

// syntaxError reports err, which came after reading the given text.
func (d *decoder) syntaxError(text string, err error) {
	message, line := strings.TrimPrefix(err.Error(), "yaml: "), 0
	if rest, ok := strings.CutPrefix(message, "line "); ok {
		digits, cause, _ := strings.Cut(rest, ": ")
		line, _ = strconv.Atoi(digits)
		message = cause
	}
	switch {
	case strings.HasPrefix(message, "did not find expected ','"):
		line++ // yaml.v3 counts from 0 here, and names the opening bracket
		message += " in the brackets that open here; is a comma missing?"
	case line == 0 || strings.HasPrefix(message, "did not find expected"):
		// It names no line, or only that of the enclosing block.
		line = firstFailingLine(text, err)
	}
	d.report.Fatalf(d.src.position(max(line, 1)), "bad YAML: %s%s", d.mask.reveal(message), d.pastingHint(text, line))
}

// pastingHint looks near a line for what pasting from a document leaves behind.
func (d *decoder) pastingHint(text string, line int) string {
	for pos, text := range (conftext.Text{Body: text}).AllLines() {
		if pos.Line != line && pos.Line != line-1 {
			continue
		}
		text, _ = conftext.CutComment(" " + d.mask.reveal(text))
		if cause := conftext.Lookalike(strings.Trim(text, " \t")); cause != nil {
			return "; " + cause.Error()
		}
		if strings.HasPrefix(strings.TrimSpace(text), "```") {
			return "; remove the Markdown fence"
		}
	}
	return ""
}

// firstFailingLine finds how many lines it takes to cause the error. The parser
// reads only a little ahead, so the answer is near the end of text.
func firstFailingLine(text string, want error) int {
	const window = 255
	var ends []int
	for end := len(text); end > 0 && len(ends) < window; end = strings.LastIndexByte(text[:end-1], '\n') + 1 {
		ends = append(ends, end)
	}
	failing := sort.Search(len(ends), func(i int) bool {
		_, _, err := readDocuments(strings.NewReader(text[:ends[i]]))
		return err == nil || err.Error() != want.Error()
	})
	if failing > 0 {
		text = text[:ends[failing-1]]
	}
	return strings.Count(strings.TrimSuffix(text, "\n"), "\n") + 1
}
