//go:build interop

package interop

import (
	"bufio"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/cachetier/cachetier/carp"
	"github.com/cachetier/cachetier/hoststatus"
	"github.com/cachetier/cachetier/nexthop"
)

func TestCARPChoosesAsSquidDoes(t *testing.T) {
	const urls = 500
	for seed, shape := range []struct{ members, maxWeight int }{{2, 1}, {3, 5}, {8, 3}, {16, 1}, {16, 50}, {40, 9}} {
		t.Run(fmt.Sprintf("%d members, weights to %d", shape.members, shape.maxWeight), func(t *testing.T) {
			random := rand.New(rand.NewPCG(uint64(seed), 0))
			a := startCARPArray(t, random, shape.members, shape.maxWeight)
			health, chosen := new(hoststatus.Table), map[string]bool{}
			compare := func() {
				for range urls {
					target := carpURL(random)
					u, err := nexthop.ParseURL(target)
					require.NoError(t, err)
					want, _ := a.Route(nexthop.Request{URL: u, Health: health}).Peek()
					require.Equal(t, a.askSquid(t, target), want.Addr, target)
					chosen[want.Addr] = true
				}
			}
			compare()
			require.Greater(t, len(chosen), shape.members/2)

			// The stopped member's URLs must go to the same runners-up.
			health.SetDown(a.stopHeaviest(t, random), hoststatus.Manual, 0)
			compare()
		})
	}
}

// A carpArray is some parents, and both Squid and this module set up for them.
type carpArray struct {
	*carp.Array
	squid   *squid
	parents map[string]*http.Server // by host:port
}

func startCARPArray(t *testing.T, random *rand.Rand, members, maxWeight int) *carpArray {
	t.Helper()
	a, hosts := &carpArray{parents: map[string]*http.Server{}}, map[string]string{}
	ours, theirs := "[Servers]\n", "cache deny all\nnever_direct allow all\n"
	for i := range members {
		host := fmt.Sprintf("%s%d-%d.carp.test", carpPick(random, "cache", "Edge", strings.Repeat("n", 55)), i, random.IntN(1000))
		ip, port, weight := fmt.Sprint("127.0.9.", i+1), 8000+random.IntN(4), 1+random.IntN(maxWeight)
		addr := fmt.Sprint(host, ":", port)
		ln, err := net.Listen("tcp", fmt.Sprint(ip, ":", port))
		require.NoError(t, err)
		server := &http.Server{Handler: http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, addr) })}
		go func() { _ = server.Serve(ln) }() // it ends with Close
		t.Cleanup(func() { server.Close() })

		a.parents[addr], hosts[host] = server, ip
		ours += fmt.Sprintf("%s weight=%d\n", addr, weight)
		theirs += fmt.Sprintf("cache_peer %s parent %d 0 carp no-query no-digest no-netdb-exchange connect-fail-limit=1 weight=%d\n", host, port, weight)
	}
	var err error
	a.Array, err = carp.Loader{Hash: carp.Squid}.Parse("carp.config", strings.NewReader(ours))
	require.NoError(t, err)
	a.squid = startSquid(t, hosts, theirs)
	return a
}

// stopHeaviest stops a member, and sends Squid one of its URLs so that Squid knows.
func (a *carpArray) stopHeaviest(t *testing.T, random *rand.Rand) (addr string) {
	t.Helper()
	heaviest := 0
	for _, m := range a.Config().Members {
		if m.Weight > heaviest {
			heaviest, addr = m.Weight, fmt.Sprint(m.Host, ":", m.Port)
		}
	}
	require.NoError(t, a.parents[addr].Close())
	for {
		u := nexthop.URL{Scheme: "http", Host: "www.test", Path: fmt.Sprint("/", random.Int64())}
		if owner, _ := a.Route(nexthop.Request{URL: u}).Peek(); owner.Addr == addr {
			require.NotEqual(t, addr, a.askSquid(t, u.String()))
			return addr
		}
	}
}

// askSquid returns the parent that answered. It writes the request itself,
// because net/http would escape the URL anew.
func (a *carpArray) askSquid(t *testing.T, target string) string {
	t.Helper()
	conn, err := net.Dial("tcp", a.squid.addr)
	require.NoError(t, err)
	defer conn.Close()
	require.NoError(t, conn.SetDeadline(time.Now().Add(30*time.Second)))
	fmt.Fprintf(conn, "GET %s HTTP/1.1\r\nHost: www.test\r\nConnection: close\r\n\r\n", target)
	resp, err := http.ReadResponse(bufio.NewReader(conn), nil)
	require.NoError(t, err)
	defer resp.Body.Close()
	require.Equal(t, http.StatusOK, resp.StatusCode, target)
	parent, err := io.ReadAll(resp.Body)
	require.NoError(t, err)
	return string(parent)
}

func carpURL(random *rand.Rand) string {
	target := carpPick(random, "http://", "http://", "https://", "HTTP://user@") +
		carpPick(random, "www.test", "IMG.Site.Test", "dot.test.", "192.0.2.7", "[2001:DB8::7]") +
		carpPick(random, "", "", ":80", ":443", ":8080")
	for range random.IntN(5) {
		target += "/" + carpPick(random, "", "..", "Video", "%2f%7E", "é日", "a|b", "x;", "x;v=1", fmt.Sprint(random.Int64()), fmt.Sprint(random.Int64()))
	}
	if strings.Count(target, "/") > 2 {
		target += carpPick(random, "", "", "?", "?q=ü&b=%20", fmt.Sprint("?id=", random.Int64()))
	}
	return target
}

func carpPick(random *rand.Rand, choices ...string) string { return choices[random.IntN(len(choices))] }
