package siphash

import (
	"math/rand/v2"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func counting(n int) string {
	b := make([]byte, n)
	for i := range b {
		b[i] = byte(i)
	}
	return string(b)
}

// The key and the 15-byte message are those of the SipHash paper's appendix.
func TestKnownAnswers(t *testing.T) {
	key := Key{K0: 0x0706050403020100, K1: 0x0f0e0d0c0b0a0908}
	assert.Equal(t, uint64(0xa129ca6149be45e5), key.Sum(counting(15)))
	assert.Equal(t, uint64(0x726fdb47dd0e0e31), key.Sum(""))
	key.Short = true
	assert.Equal(t, uint64(0xabac0158050fc4dc), key.Sum(""))
}

func TestPartsHashAsTheirConcatenation(t *testing.T) {
	r := rand.New(rand.NewPCG(1, 1))
	for range 5000 {
		key := Key{r.Uint64(), r.Uint64(), r.IntN(2) == 0}
		parts := make([]string, r.IntN(6))
		for i := range parts {
			start := r.IntN(220)
			parts[i] = counting(256)[start : start+r.IntN(30)]
		}
		require.Equal(t, key.Sum(strings.Join(parts, "")), key.SumParts(parts...), "%q", parts)
	}
}
