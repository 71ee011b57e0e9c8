package main

import (
	"fmt"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestRun(t *testing.T) {
	var out strings.Builder
	require.NoError(t, run(&out))
	// The ports are part of the hash, so the stopped node's share varies.
	var owned, fetched int
	_, err := fmt.Sscanf(out.String(),
		"three nodes: requests=180 urls=60 fetches=60\none stopped: requests=120 its urls=%d fetches=%d\n", &owned, &fetched)
	require.NoError(t, err, out.String())
	assert.Equal(t, owned, fetched, "only the stopped node's URLs move")
}
