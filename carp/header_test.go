package carp

import (
	"net/netip"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func padded(digits string) string { return digits + strings.Repeat("0", 256-len(digits)) }

func TestOriginOnTheWire(t *testing.T) {
	for field, o := range map[string]origin{
		padded("02001F90C0000207") + "/http":                                  {netip.MustParseAddrPort("192.0.2.7:8080"), "http"},
		padded("0A0001BB0000000020010DB80000000000000000000000AB") + "/https": {netip.MustParseAddrPort("[2001:db8::ab]:443"), "https"},
	} {
		assert.Equal(t, field, o.encode())
		for _, form := range []string{field, strings.ToLower(field), field[:48] + field[256:], field[:250] + "DEAD01" + field[256:]} {
			got, err := decodeOrigin(form)
			require.NoError(t, err)
			assert.Equal(t, o, got)
		}
	}
}

func TestMalformedOrigins(t *testing.T) {
	const good = "02001F90C0000207"
	for name, field := range map[string]string{
		"empty": "", "no scheme": good, "other scheme": good + "/ftp", "more after the scheme": good + "/https/x",
		"too long": padded(good) + "00/http", "short": good[:14] + "/http", "odd": good + "0/http", "not hex": good + "ZZ/http",
		"short IPv6": "0A0001BB0000000020010DB800000000000000000000AB/http", "Unix socket": "01001F90C0000207/http",
		"big-endian": "00021F90C0000207/http", "no port": "02000000C0000207/http",
		"unspecified": "02001F9000000000/http", "multicast": "02001F90E0000001/http",
	} {
		_, err := decodeOrigin(field)
		assert.ErrorIs(t, err, errBadForward, name)
	}
}

func FuzzDecodeOrigin(f *testing.F) {
	f.Add(padded("02001F90C0000207") + "/http")
	f.Add("0a0001bb0000000000000000000000000000ffffc0000207/https")
	f.Add("0A00/")
	f.Fuzz(func(t *testing.T, field string) {
		o, err := decodeOrigin(field)
		if err != nil {
			require.Zero(t, o)
			return
		}
		require.Regexp(t, `^[0-9A-F]{256}/https?$`, o.encode())
		again, err := decodeOrigin(o.encode())
		require.NoError(t, err)
		require.Equal(t, o, again)
	})
}
