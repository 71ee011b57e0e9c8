package main

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestAChangeOfExpiryIsSavedAtOnce(t *testing.T) {
	inFolder(t, "token", "secret")
	p := startProxy(t, "-admin 127.0.0.1:0 -admin-token-file token -state state.json")
	savedAfter := func(query string) string {
		assert.Contains(t, ask(t, p.admin, "POST /hosts?status=down&host=p1"+query, "Authorization: Bearer secret"), "200")
		text, err := os.ReadFile("state.json")
		require.NoError(t, err)
		return string(text)
	}
	assert.Contains(t, savedAfter("&time=3600"), "until")
	assert.JSONEq(t, `{"version": 1, "hosts": [{"host": "p1", "reason": "manual"}]}`, savedAfter(""))
}

func TestASaveThatACrashCutShortIsRemoved(t *testing.T) {
	inFolder(t, "state.json.unfinished-123", `{"vers`, "state.json.20300101", "a backup", "other.json.unfinished-123", "")
	startProxy(t, "-state state.json")
	names, err := filepath.Glob("*")
	require.NoError(t, err)
	assert.Equal(t, []string{"other.json.unfinished-123", "state.json", "state.json.20300101"}, names)
}
