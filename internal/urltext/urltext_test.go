package urltext

import (
	"net/url"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestRawPath(t *testing.T) {
	for text, want := range map[string]string{"/é|%7e%2f": "/é|%7e%2f", "/a b": "/a%20b", "/a%20b": "/a%20b", "": ""} {
		u, err := url.Parse("http://h" + text)
		require.NoError(t, err)
		assert.Equal(t, want, RawPath(u))
	}
	assert.Equal(t, "/new", RawPath(&url.URL{Path: "/new", RawPath: "/%6fld"}), "a stale RawPath")
	assert.Equal(t, "/a%0D%0A", RawPath(&url.URL{Opaque: "//h/a\r\n"}))
}

func TestRoutedPath(t *testing.T) {
	for path, want := range map[string]string{"": "/", "/": "/", "///": "/", "//a//b": "/a//b", "a": "/a", "/a;": "/a;"} {
		assert.Equal(t, want, RoutedPath(path, false))
	}
}

func TestDecodeLeavesBadEscapes(t *testing.T) {
	assert.Equal(t, "a b%zz/%2", Decode("a%20b%zz%2F%2"))
	assert.Equal(t, "A", Decode("%41"))
}
