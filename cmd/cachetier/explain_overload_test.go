package main

import (
	"testing"

	"github.com/stretchr/testify/assert"
)

func TestExplainSupposesAnOverload(t *testing.T) {
	inFolder(t, "parent.config", "dest_domain=. parent=P1:80;p2:80 round_robin=strict go_direct=false")
	for flags, want := range map[string]string{
		"-load-factor 1.25 -in-flight p1:80=9":                    "diverted  P1:80: bounded load puts p2:80 first: its 9 requests in flight",
		"-load-factor 1.25 -in-flight p1:80=9 -in-flight p2:80=9": "hop 1     P1:80",
		"-load-factor 1.25 -in-flight p1:80=9 -json":              `"diversions":[{"subject":"P1:80","text":"bounded load puts p2:80 first`,
		"-slow-start 24h -returned p1=1s":                         "slow start puts p2:80 first: it came into service 1s ago",
		"-slow-start 24h -returned p1:80=24h":                     "hop 1     P1:80",
		"-slow-start 24h -returned p1=1s -down p1":                "left out  P1:80: its host status is down",
		"-retry-budget 0.2 -budget-spent":                         "it is spent, so a request that was sent is not retried\n",
	} {
		status, out, problems := cachetier(t, "explain "+flags+" parent.config http://a.test/a", "")
		assert.Zero(t, status, flags)
		assert.Contains(t, out, want, flags)
		assert.Empty(t, problems, flags)
	}
	for flags, want := range map[string]string{
		"-in-flight p1:81=1": "-in-flight p1:81 names no parent",
		"-in-flight p1:80=1": "nothing without -load-factor",
		"-returned p3=1s":    "-returned p3 names no parent",
		"-returned p1=1s":    "nothing without -slow-start",
		"-budget-spent":      "nothing without -retry-budget",
		"-in-flight p1=1":    "want host:port=number",
		"-in-flight p1:80":   "want host:port=number",
		"-returned p1=-1s":   "want host=duration",
		"-returned =1s":      "want host=duration",
	} {
		_, _, problems := cachetier(t, "explain "+flags+" parent.config http://a.test/a", "")
		assert.Contains(t, problems, want, flags)
	}
}
