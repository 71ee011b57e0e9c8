package main

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestRun(t *testing.T) {
	var out strings.Builder
	require.NoError(t, run(&out))
	assert.Equal(t, `east: /a from the origin
west: /a from its sibling
west: /a from memory
west: /b from the origin
east: /b from its sibling
origin fetches: 2
`, out.String())
}
