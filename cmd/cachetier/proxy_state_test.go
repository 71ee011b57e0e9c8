package main

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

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

func TestASaveThatFailsIsTriedAgain(t *testing.T) {
	inFolder(t, "token", "secret")
	p := startProxy(t, "-admin 127.0.0.1:0 -admin-token-file token -state state.json")
	require.NoError(t, os.Remove("state.json"))
	require.NoError(t, os.MkdirAll("state.json/in the way", 0o755))
	ask(t, p.admin, "POST /hosts?status=down&host=p1", "Authorization: Bearer secret")
	require.NoError(t, os.RemoveAll("state.json"))
	assert.Eventually(t, func() bool {
		text, _ := os.ReadFile("state.json")
		return strings.Contains(string(text), "p1")
	}, time.Minute, 10*time.Millisecond)
}
