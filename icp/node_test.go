package icp

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/cachetier/cachetier/hoststatus"
)

func peerOf(n *Node) Peer { return Peer{IP: loopback, HTTPPort: 8080, ICPPort: n.Addr().Port()} }

func TestNodesAskEachOtherAtOnce(t *testing.T) {
	holds := func(_ context.Context, url string) bool { return strings.HasSuffix(url, "/held") }
	a, b := startNode(t, Options{Holds: holds}), startNode(t, Options{Holds: holds})
	fleet := []Peer{peerOf(a), peerOf(b)}
	require.NoError(t, a.SetPeers(t.Context(), fleet))
	require.NoError(t, b.SetPeers(t.Context(), fleet))

	var wg sync.WaitGroup
	for i := range 40 {
		wg.Go(func() {
			n, other := a, fleet[1]
			if i%2 == 0 {
				n, other = b, fleet[0]
			}
			for j := range 25 {
				for name, want := range map[string]Result{"held": {Hit: &other}, "absent": {}} {
					got, err := n.Query(t.Context(), fmt.Sprintf("http://origin.test/%d/%d/%s", i, j, name))
					assert.NoError(t, err)
					assert.Equal(t, want, got)
				}
			}
		})
	}
	wg.Wait()
	want := Stats{Queries: 1000, Hits: 500, Answered: 1000, Held: 500}
	assert.Equal(t, want, a.Stats())
	assert.Equal(t, want, b.Stats())
}

func TestBadRepliesAreDroppedAndCounted(t *testing.T) {
	first, last, stranger := newWire(t), newWire(t), newWire(t)
	n := startNode(t, Options{Peers: []Peer{first.peer(), last.peer()}})
	result := async(func() (Result, error) { return n.Query(t.Context(), "http://user:secret@Origin.test:80/a#b") })
	q, from := first.receive()
	assert.Equal(t, n.Addr(), from)
	assert.Equal(t, testURL, q.url)

	for _, b := range malformed() {
		first.send(from, b)
	}
	stranger.send(from, q.as(Hit).encode())
	first.send(from, message{Hit, q.number + 1, q.url}.encode())
	first.send(from, message{Hit, q.number, q.url + "x"}.encode())
	first.send(from, q.as(Miss).encode())
	first.send(from, q.as(Hit).encode())
	awaitStats(t, n, Stats{Queries: 1, Pending: 1, Malformed: int64(len(malformed())), Strangers: 1, Unexpected: 3})

	last.send(from, q.as(Miss).encode())
	assert.Zero(t, <-result)
}

func TestLongestURL(t *testing.T) {
	url := "http://h/" + strings.Repeat("x", maxURL-len("http://h/"))
	holder := startNode(t, Options{Allow: allowLoopback, Holds: func(_ context.Context, got string) bool { return got == url }})
	n := startNode(t, Options{Peers: []Peer{peerOf(holder)}})
	got, err := n.Query(t.Context(), url)
	require.NoError(t, err)
	assert.NotNil(t, got.Hit)
	_, err = n.Query(t.Context(), url+"x")
	assert.ErrorContains(t, err, "limit of 16359 bytes")
}

func TestListenRefuses(t *testing.T) {
	ok := Peer{IP: loopback, HTTPPort: 1, ICPPort: 1}
	noDNS := &net.Resolver{PreferGo: true, Dial: func(context.Context, string, string) (net.Conn, error) {
		return nil, errors.New("no DNS here")
	}}
	for want, opts := range map[string]Options{
		"negative":            {Timeout: -1},
		"Allow":               {Allow: []netip.Prefix{{}}},
		"peer 2: a peer":      {Peers: []Peer{ok, {IP: loopback}}},
		`"a\r\nb" is not`:     {Peers: []Peer{{Host: "a\r\nb", HTTPPort: 1, ICPPort: 1}}},
		"can be reached":      {Peers: []Peer{{IP: netip.IPv6Loopback(), HTTPPort: 1, ICPPort: 1}}},
		"peer gone.invalid:1": {Peers: []Peer{{Host: "gone.invalid", HTTPPort: 1, ICPPort: 1}}, Resolver: noDNS},
		"limit of 1024":       {Peers: slices.Repeat([]Peer{ok}, 1025)},
	} {
		_, err := Listen(t.Context(), "127.0.0.1:0", opts)
		assert.ErrorContains(t, err, want)
	}
	_, err := Listen(t.Context(), "239.1.1.1:0", Options{})
	assert.ErrorContains(t, err, "multicast")

	n := startNode(t, Options{Peers: slices.Repeat([]Peer{ok}, 1024)})
	_, err = Listen(t.Context(), n.Addr().String(), Options{})
	assert.Error(t, err, "the address is taken")
}

func TestSetPeers(t *testing.T) {
	self := hoststatus.Self{Names: []string{"me.invalid", "127.0.0.1"}, Port: 81}
	byName := Peer{Host: "localhost", HTTPPort: 80, ICPPort: 1}
	ipWins := Peer{Host: "other.invalid", IP: loopback, HTTPPort: 80, ICPPort: 2}
	selfByIP := Peer{Host: "localhost", HTTPPort: 81, ICPPort: 3}
	selfByName := Peer{Host: "ME.invalid", HTTPPort: 81, ICPPort: 4}

	n := startNode(t, Options{Self: self, Peers: []Peer{byName, ipWins, selfByIP, selfByName}})
	byName.IP = loopback
	assert.Equal(t, []Peer{byName, ipWins}, n.querier.currentRoster().peers)

	require.Error(t, n.SetPeers(t.Context(), []Peer{ipWins, {}}))
	assert.Equal(t, []Peer{byName, ipWins}, n.querier.currentRoster().peers)

	self.Mode = hoststatus.UseSelf
	n = startNode(t, Options{Self: self, Peers: []Peer{selfByIP}})
	assert.Len(t, n.querier.currentRoster().peers, 1)
}

func TestWildcardKnowsItself(t *testing.T) {
	s := socket{addr: netip.MustParseAddrPort("0.0.0.0:3130"), ips: []netip.Addr{sibling(1).IP}}
	for addr, want := range map[string]bool{
		"192.0.2.1:3130": true, "127.0.0.5:3130": true,
		"192.0.2.1:3131": false, "192.0.2.2:3130": false, "[::1]:3130": false,
	} {
		assert.Equal(t, want, s.isOwn(netip.MustParseAddrPort(addr)), addr)
	}
}

func TestQueryBeforeRunAndClose(t *testing.T) {
	w := newWire(t)
	n, err := Listen(t.Context(), "127.0.0.1:0", Options{Peers: []Peer{w.peer()}, Timeout: patience})
	require.NoError(t, err)
	query := func() (Result, error) { return n.Query(t.Context(), testURL) }

	early := async(query)
	q, from := w.receive()
	w.send(from, q.as(Hit).encode())
	ran := make(chan error)
	go func() { ran <- n.Run(t.Context()) }()
	assert.NotNil(t, (<-early).value.Hit)
	assert.ErrorContains(t, n.Run(t.Context()), "twice")

	pending := async(query)
	w.receive()
	require.NoError(t, n.Close())
	assert.NoError(t, <-ran)
	assert.ErrorIs(t, (<-pending).err, net.ErrClosed)
	assert.ErrorIs(t, n.SetPeers(t.Context(), nil), net.ErrClosed)
	assert.NoError(t, n.Close())
}
