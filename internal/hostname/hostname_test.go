package hostname

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestHasUpperSeesEveryByteInEveryPlace(t *testing.T) {
	for c := range 256 {
		for i := range 19 {
			s := []byte(strings.Repeat("\xff", 19))
			s[i] = byte(c)
			require.Equal(t, 'A' <= c && c <= 'Z', HasUpper(string(s)), "byte %d at %d", c, i)
		}
	}
}

func TestSplit(t *testing.T) {
	for text, want := range map[string]string{
		"a.test": "a.test:0", "A_b.test.:81": "A_b.test.:81", "[::1]:80": "[::1]:80", "[::1]": "[::1]:0", "::1": "[::1]:0",
	} {
		host, port, err := Split(text)
		require.NoError(t, err, text)
		assert.Equal(t, want, Join(host, port))
	}
	for _, text := range []string{"", ".", "a:", "a:0", "a:65536", "a:+1", "[a]:1", "[::1", "[::1]x", "a b", "a\n", "u@a", "::1%a\nb", strings.Repeat("a", 255)} {
		_, _, err := Split(text)
		assert.Error(t, err, text)
	}
}
