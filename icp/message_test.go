package icp

import (
	"encoding/binary"
	"encoding/hex"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestWireFormat(t *testing.T) {
	const unused, url = "00000000 00000000 00000000", "687474703a2f2f682f 00"
	for text, m := range map[string]message{
		"01 02 0022 01020304" + unused + "00000000" + url: {opQuery, 0x01020304, "http://h/"},
		"02 02 001e fffffffe" + unused + url:              {Hit, 0xfffffffe, "http://h/"},
		"16 02 001e 00000007" + unused + url:              {Denied, 7, "http://h/"},
	} {
		want, err := hex.DecodeString(strings.ReplaceAll(text, " ", ""))
		require.NoError(t, err)
		assert.Equal(t, want, m.encode())
		got, ok := decode(want)
		assert.True(t, ok)
		assert.Equal(t, m, got)
	}
}

// sized puts b's length in its header.
func sized(b []byte) []byte {
	binary.BigEndian.PutUint16(b[2:], uint16(len(b)))
	return b
}

func withByte(b []byte, i int, value byte) []byte {
	b[i] = value
	return b
}

func aQuery() []byte { return message{opQuery, 1, testURL}.encode() }

func malformed() map[string][]byte {
	return map[string][]byte{
		"empty":             {},
		"short header":      sized(aQuery()[:19]),
		"reply without URL": sized(message{Miss, 1, ""}.encode()[:20]),
		"query without URL": sized(aQuery()[:24]),
		"no NUL":            sized(aQuery()[:30]),
		"cut short":         aQuery()[:30],
		"longer than said":  append(aQuery(), 0),
		"oversized":         message{opQuery, 1, strings.Repeat("x", maxURL+1)}.encode(),
		"version 1":         withByte(aQuery(), 1, 1),
		"version 4":         withByte(aQuery(), 1, 4),
		"opcode 0":          withByte(aQuery(), 0, 0),
		"echo opcode":       withByte(aQuery(), 0, 10),
	}
}

func TestDecodeRefuses(t *testing.T) {
	for name, b := range malformed() {
		_, ok := decode(b)
		assert.False(t, ok, name)
	}
}

func TestDecodeAccepts(t *testing.T) {
	longest := message{opQuery, 1, strings.Repeat("x", maxURL)}
	require.Len(t, longest.encode(), 16384)
	for name, c := range map[string]struct {
		datagram []byte
		want     message
	}{
		"shortest":  {message{opQuery, 1, ""}.encode(), message{opQuery, 1, ""}},
		"longest":   {longest.encode(), longest},
		"version 3": {withByte(aQuery(), 1, 3), message{opQuery, 1, testURL}},
		"options":   {withByte(aQuery(), 8, 0xc0), message{opQuery, 1, testURL}},
		"object":    {sized(append(message{HitObj, 1, testURL}.encode(), 0, 2, 'h', 'i')), message{HitObj, 1, testURL}},
	} {
		got, ok := decode(c.datagram)
		assert.True(t, ok, name)
		assert.Equal(t, c.want, got, name)
	}
}

func TestOpcodeString(t *testing.T) {
	for op, want := range map[Opcode]string{
		1: "QUERY", 2: "HIT", 3: "MISS", 4: "ERR", 21: "MISS_NOFETCH", 22: "DENIED", 23: "HIT_OBJ", 10: "Opcode(10)",
	} {
		assert.Equal(t, want, op.String())
	}
}

func TestNormalURL(t *testing.T) {
	longest := "http://h/" + strings.Repeat("x", 16359-len("http://h/"))
	for in, want := range map[string]string{
		"HTTP://Origin.TEST":         "http://origin.test/",
		"http://h:80/A%2f|?B=é#part": "http://h/A%2f|?B=é",
		"https://h:443/?":            "https://h/?",
		"http://[::1]:443/":          "http://[::1]:443/",
		"http://user:secret@h/":      "http://h/",
		longest:                      longest,
	} {
		got, err := normalURL(in)
		assert.NoError(t, err)
		assert.Equal(t, want, got)
	}
	for _, in := range []string{"", "/a", "http://h/a b", "http://u:secret@h/\n", "http://h/\x00", longest + "x"} {
		_, err := normalURL(in)
		require.Error(t, err)
		assert.NotContains(t, err.Error(), "secret")
	}
}

func FuzzDecode(f *testing.F) {
	for _, b := range malformed() {
		f.Add(b[:min(len(b), 100)])
	}
	for _, op := range []Opcode{opQuery, Hit, Miss, Err, MissNoFetch, Denied, HitObj} {
		f.Add(message{op, 9, "http://u@Origin.test:80/a?b#c"}.encode())
	}
	f.Fuzz(func(t *testing.T, b []byte) {
		m, ok := decode(b)
		if !ok {
			return
		}
		again, ok := decode(m.encode())
		require.True(t, ok)
		require.Equal(t, m, again)
		require.LessOrEqual(t, len(m.as(Miss).encode()), len(b), "a reply must not amplify")

		if url, err := normalURL(m.url); err == nil {
			require.False(t, strings.ContainsFunc(url, func(r rune) bool { return r <= ' ' || r == 0x7f }))
			twice, err := normalURL(url)
			require.NoError(t, err)
			require.Equal(t, url, twice)
		}
	})
}
