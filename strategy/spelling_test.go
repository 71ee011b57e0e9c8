package strategy_test

import (
	"fmt"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestValuesThatATSReadsOtherwiseThanTheyLook(t *testing.T) {
	const start = prelude + "- {strategy: s, policy: consistent_hash, "
	const groups = ", groups: [*ab, *onlyc]"
	for written, meant := range map[string]string{
		"hash_replicas: 010" + groups:                                         "hash_replicas: 8" + groups,
		"hash_replicas: 09" + groups:                                          "hash_replicas: 9" + groups,
		"hash_replicas: 0" + groups:                                           "hash_replicas: 1024" + groups,
		`hash_seed0: "0100", hash_seed1: 0x10` + groups:                       "hash_seed0: 64, hash_seed1: 16" + groups,
		"hash_seed0: " + groups:                                               "hash_seed0: 0" + groups,
		"hash_algorithm: SipHash13" + groups:                                  "hash_algorithm: siphash24" + groups,
		`hash_key: ""` + groups:                                               "hash_key: path" + groups,
		"groups: [[*a, {host: b, protocol: [{port: 0120}]}]]":                 "groups: [*ab]",
		`groups: [[*a, {host: b, hash_string: "", protocol: *p}]]`:            "groups: [*ab]",
		`groups: [[*a, {host: b, hash_string: null, protocol: *p}]]`:          "groups: [*ab]",
		"failover: {max_simple_retries: 010, response_codes: [404]}" + groups: "failover: {max_simple_retries: 8, response_codes: [404]}" + groups,
	} {
		got, want := parse(t, start+written+"}"), parse(t, start+meant+"}")
		assert.Len(t, got.Warnings(), 1, written)
		for i := range 40 {
			require.Equal(t, want.Explain(request(i)), got.Explain(request(i)), written)
		}
	}
}

func TestMarkdownCodesThatNeverCount(t *testing.T) {
	for failover, never := range map[string]bool{
		"response_codes: [503], max_simple_retries: 2": true,
		"max_unavailable_retries: 0":                   true,
		"response_codes: [503], max_simple_retries: 1": false,
		"response_codes: [404], max_simple_retries: 2": false,
	} {
		set := parse(t, prelude+"- {strategy: s, policy: first_live, groups: [*ab], failover: {markdown_codes: [503], "+failover+"}}")
		counted, route := false, set.Route(request(0))
		for _, ok := route.Next(); ok; _, ok = route.Next() {
			counted = route.Report(503).Failure || counted
		}
		assert.Equal(t, never, !counted, failover)
		assert.Equal(t, never, len(set.Warnings()) == 1, fmt.Sprint(failover, set.Warnings()))
	}
}
