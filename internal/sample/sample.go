// Package sample makes up requests.
package sample

import (
	"math/rand/v2"
	"net/netip"
	"strconv"
	"time"

	"github.com/cachetier/cachetier/nexthop"
)

// Request returns a request with a random host under example.com, path, client
// and time of day. Most are plain GETs, but enough differ in each other respect
// to show a rule that newly depends on it.
func Request(r *rand.Rand) nexthop.Request {
	oneIn := func(n int) bool { return r.IntN(n) == 0 }
	req := nexthop.Request{
		Method:   "GET",
		URL:      nexthop.URL{Scheme: "http", Host: Word(r) + ".example.com", Path: "/" + Word(r) + "/" + Word(r)},
		Client:   Client(r),
		Time:     TimeOfDay(r.Int32N(24 * 60 * 60)),
		Internal: oneIn(50),
	}
	if oneIn(4) {
		req.URL.Query = "v=" + Word(r)
	}
	if oneIn(4) {
		req.URL.Scheme = "https"
	}
	if oneIn(20) {
		req.URL.Port = 8080
	}
	if oneIn(10) {
		req.Method = []string{"HEAD", "POST", "PUT", "DELETE"}[r.IntN(4)]
	}
	return req
}

// Client returns a random address in 10.0.0.0/8.
func Client(r *rand.Rand) netip.Addr {
	return netip.AddrFrom4([4]byte{10, byte(r.Uint32()), byte(r.Uint32()), byte(r.Uint32())})
}

// TimeOfDay returns that second of some fixed day.
func TimeOfDay(second int32) time.Time { return time.Date(2000, 1, 1, 0, 0, int(second), 0, time.UTC) }

// Word returns a few random letters and digits.
func Word(r *rand.Rand) string { return strconv.FormatUint(r.Uint64N(1<<35), 36) }
