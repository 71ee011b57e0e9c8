package conftext_test

import (
	"encoding/binary"
	"io"
	"strings"
	"testing"
	"testing/iotest"
	"unicode/utf16"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/cachetier/cachetier/internal/conftext"
)

func inUTF16(order binary.AppendByteOrder, s string) string {
	var b []byte
	for _, unit := range utf16.Encode([]rune(s)) {
		b = order.AppendUint16(b, unit)
	}
	return string(b)
}

func TestScannerTakesAnyEncodingAndLineEnd(t *testing.T) {
	want := []string{"a", "", "é😀", "last"}
	for _, end := range []string{"\n", "\r\n", "\r"} {
		for _, mark := range []string{"", "\ufeff"} {
			text := mark + strings.Join(want, end)
			for _, saved := range []string{text, text + end, inUTF16(binary.LittleEndian, text), inUTF16(binary.BigEndian, text+end)} {
				for _, r := range []io.Reader{strings.NewReader(saved), iotest.OneByteReader(strings.NewReader(saved))} {
					var got []string
					scanner := conftext.NewScanner(r)
					for scanner.Scan() {
						got = append(got, scanner.Text())
					}
					require.NoError(t, scanner.Err())
					assert.Equal(t, want, got, "%q", saved)
				}
			}
		}
	}
}

func TestScannerDoesNotReadAhead(t *testing.T) {
	for _, line := range []string{"a\r", inUTF16(binary.LittleEndian, "a\n")} {
		scanner := conftext.NewScanner(io.MultiReader(strings.NewReader(line), iotest.ErrReader(io.ErrNoProgress)))
		require.True(t, scanner.Scan())
		assert.NoError(t, scanner.Err())
	}
}
