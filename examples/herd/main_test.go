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
	assert.Equal(t, "plain:     requests=100 fetches=100\ncollapsed: requests=100 fetches=1 shared=99\n", out.String())
}
