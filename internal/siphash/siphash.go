// Package siphash implements the 64-bit SipHash-2-4 and SipHash-1-3 of
// Aumasson and Bernstein, over strings and without allocating.
package siphash

import "math/bits"

// A Key selects a hash function. The zero Key is SipHash-2-4 with a zero key.
type Key struct {
	K0, K1 uint64
	Short  bool // SipHash-1-3
}

// Sum returns the hash of s.
func (k Key) Sum(s string) uint64 {
	v0, v1, v2, v3 := k.start()
	last := uint64(len(s)) << 56
	for ; len(s) >= 8; s = s[8:] {
		v0, v1, v2, v3 = round(v0, v1, v2, v3^word(s))
		if !k.Short {
			v0, v1, v2, v3 = round(v0, v1, v2, v3)
		}
		v0 ^= word(s)
	}
	return k.finish(v0, v1, v2, v3, last|partialWord(s))
}

// SumParts returns the hash of the parts' concatenation.
func (k Key) SumParts(parts ...string) uint64 {
	v0, v1, v2, v3 := k.start()
	var (
		total   int
		pending uint64 // bytes that do not yet fill a word
		used    uint   // how many bits of pending they take
	)
	for _, s := range parts {
		total += len(s)
		for s != "" {
			var next uint64
			n := min(len(s), 8)
			if n == 8 {
				next = word(s)
			} else {
				next = partialWord(s)
			}
			s = s[n:]
			m := pending | next<<used
			if used+8*uint(n) < 64 {
				pending, used = m, used+8*uint(n)
				break
			}
			pending, used = next>>(64-used), used+8*uint(n)-64
			v0, v1, v2, v3 = round(v0, v1, v2, v3^m)
			if !k.Short {
				v0, v1, v2, v3 = round(v0, v1, v2, v3)
			}
			v0 ^= m
		}
	}
	return k.finish(v0, v1, v2, v3, uint64(total)<<56|pending)
}

func (k Key) start() (v0, v1, v2, v3 uint64) {
	return k.K0 ^ 0x736f6d6570736575, k.K1 ^ 0x646f72616e646f6d,
		k.K0 ^ 0x6c7967656e657261, k.K1 ^ 0x7465646279746573
}

func (k Key) finish(v0, v1, v2, v3, last uint64) uint64 {
	v0, v1, v2, v3 = round(v0, v1, v2, v3^last)
	if !k.Short {
		v0, v1, v2, v3 = round(v0, v1, v2, v3)
	}
	v0, v1, v2, v3 = round(v0^last, v1, v2^0xff, v3)
	v0, v1, v2, v3 = round(v0, v1, v2, v3)
	v0, v1, v2, v3 = round(v0, v1, v2, v3)
	if !k.Short {
		v0, v1, v2, v3 = round(v0, v1, v2, v3)
	}
	return v0 ^ v1 ^ v2 ^ v3
}

// round is one SipRound. It is written tersely to stay within the compiler's
// inlining budget.
func round(v0, v1, v2, v3 uint64) (_, _, _, _ uint64) {
	v0 += v1
	v2 += v3
	v1 = bits.RotateLeft64(v1, 13) ^ v0
	v3 = bits.RotateLeft64(v3, 16) ^ v2
	v0 = bits.RotateLeft64(v0, 32) + v3
	v2 += v1
	return v0, bits.RotateLeft64(v1, 17) ^ v2, bits.RotateLeft64(v2, 32), bits.RotateLeft64(v3, 21) ^ v0
}

// word reads eight bytes, little-endian. It compiles to one load.
func word(s string) uint64 {
	_ = s[7]
	return uint64(s[0]) | uint64(s[1])<<8 | uint64(s[2])<<16 | uint64(s[3])<<24 |
		uint64(s[4])<<32 | uint64(s[5])<<40 | uint64(s[6])<<48 | uint64(s[7])<<56
}

// partialWord reads fewer than eight bytes, little-endian.
func partialWord(s string) (w uint64) {
	for i := len(s) - 1; i >= 0; i-- {
		w = w<<8 | uint64(s[i])
	}
	return w
}
