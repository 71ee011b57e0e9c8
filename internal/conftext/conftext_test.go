package conftext

import (
	"encoding/binary"
	"io/fs"
	"slices"
	"strings"
	"testing"
	"testing/fstest"
	"unicode/utf16"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/cachetier/cachetier/diag"
)

func inUTF16(order binary.AppendByteOrder, s string) string {
	var b []byte
	for _, unit := range utf16.Encode([]rune(s)) {
		b = order.AppendUint16(b, unit)
	}
	return string(b)
}

func TestReadUndoesHowAFileWasSaved(t *testing.T) {
	const clean = "a=1\nb=é\n"
	for name, saved := range map[string]string{
		"BOM":             bom + clean,
		"CRLF":            strings.ReplaceAll(clean, "\n", "\r\n"),
		"CR":              strings.ReplaceAll(clean, "\n", "\r"),
		"joined files":    bom + "a=1\n" + bom + "b=é\n",
		"DOS end":         clean + "\x1a",
		"UTF-16LE":        inUTF16(binary.LittleEndian, bom+clean),
		"UTF-16BE":        inUTF16(binary.BigEndian, bom+clean),
		"UTF-16, no mark": inUTF16(binary.LittleEndian, clean),
	} {
		text, err := Read("f", strings.NewReader(saved), 100)
		require.NoError(t, err, name)
		assert.Equal(t, clean, text.Body, name)
	}
}

func TestReadRefuses(t *testing.T) {
	const limit = 1 << 20
	fsys := fstest.MapFS{"fits": {Data: []byte(strings.Repeat("#", limit))}, "over": {Data: make([]byte, limit+1)}}
	_, err := ReadFile(fsys, "fits", limit)
	require.NoError(t, err)
	_, err = ReadFile(fsys, "over", limit)
	assert.EqualError(t, err, "over: larger than the limit of 1 MiB")
	_, err = Read("pipe", strings.NewReader(strings.Repeat("#", limit+1)), limit)
	assert.ErrorContains(t, err, "limit")
	_, err = ReadFile(fsys, "absent", limit)
	assert.ErrorIs(t, err, fs.ErrNotExist)
	_, err = Read("f", strings.NewReader("a\nb\x00c"), limit)
	assert.ErrorContains(t, err, "f:2: NUL byte")
}

func TestReportSortsAndStops(t *testing.T) {
	at := func(line int) diag.Position { return diag.Position{File: "f", Line: line} }
	var r Report
	r.Errorf(at(2), "second")
	r.Errorf(at(1), "first\nforged")
	r.Errorf(at(2), "second")
	_, err := r.Result()
	assert.EqualError(t, err, "f:1: first\\nforged\nf:2: second")
	var first diag.Problem
	require.ErrorAs(t, err, &first)
	assert.Equal(t, 1, first.Line)

	lenient := Report{Lenient: true}
	for range maxErrors {
		lenient.Errorf(at(1), "bad")
	}
	warnings, err := lenient.Result()
	require.NoError(t, err)
	assert.Len(t, warnings, 1)
	lenient.Errorf(at(1), "bad")
	assert.True(t, lenient.Stopped())
}

func TestSuggest(t *testing.T) {
	keys := slices.Values([]string{"port", "parent", "round_robin"})
	assert.Equal(t, `; did you mean "round_robin"?`, Suggest("RoundRobin", keys))
	assert.Equal(t, `; did you mean "port"?`, Suggest("prot", keys))
	assert.Empty(t, Suggest("colour", keys))
}

func TestQuoteHidesCredentials(t *testing.T) {
	assert.Equal(t, `"…@host:80"`, Quote("user:secret@host:80"))
}
