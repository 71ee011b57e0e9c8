package icp

import (
	"context"
	"net"
	"net/netip"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

var allowLoopback = []netip.Prefix{netip.MustParsePrefix("127.0.0.0/8")}

func TestResponder(t *testing.T) {
	w := newWire(t)
	n := startNode(t, Options{Allow: allowLoopback, Holds: func(_ context.Context, url string) bool { return url == testURL }})
	for url, want := range map[string]Opcode{
		testURL:                       Hit,
		"HTTP://u@ORIGIN.test:80/a#b": Hit,
		testURL + "x":                 Miss,
		"":                            Err,
		testURL + "\nlog line":        Err,
	} {
		q := message{opQuery, newNumber(), url}
		w.send(n.Addr(), q.encode())
		got, from := w.receive()
		assert.Equal(t, q.as(want), got)
		assert.Equal(t, n.Addr(), from)
	}
	assert.Equal(t, Stats{Answered: 5, Held: 2}, n.Stats())
}

func TestResponderAnswersOnlyAllowed(t *testing.T) {
	w := newWire(t)
	n := startNode(t, Options{Allow: []netip.Prefix{netip.MustParsePrefix("127.0.0.2/32")}})
	w.send(n.Addr(), message{opQuery, 1, testURL}.encode())
	awaitStats(t, n, Stats{Strangers: 1})

	// A peer may ask from any port.
	require.NoError(t, n.SetPeers(t.Context(), []Peer{newWire(t).peer()}))
	w.send(n.Addr(), message{opQuery, 2, testURL}.encode())
	got, _ := w.receive()
	assert.Equal(t, message{Miss, 2, testURL}, got, "the first query got no reply")
}

func TestSlowLookupsHoldUpNothing(t *testing.T) {
	w, release := newWire(t), make(chan struct{})
	n := startNode(t, Options{Peers: []Peer{w.peer()}, MaxLookups: 2, Holds: func(ctx context.Context, _ string) bool {
		select {
		case <-release:
		case <-ctx.Done():
		}
		return true
	}})
	for number := range uint32(3) {
		w.send(n.Addr(), message{opQuery, number, testURL}.encode())
	}
	got, _ := w.receive()
	assert.Equal(t, message{MissNoFetch, 2, testURL}, got)

	own := async(func() (Result, error) { return n.Query(t.Context(), testURL) })
	q, _ := w.receive()
	w.send(n.Addr(), q.as(Hit).encode())
	assert.NotNil(t, (<-own).value.Hit)

	close(release)
	w.receive()
	w.receive()
	w.send(n.Addr(), aQuery())
	got, _ = w.receive()
	assert.Equal(t, Hit, got.op, "there is room again")
	assert.Equal(t, Stats{Queries: 1, Hits: 1, Answered: 4, Held: 3, Overloaded: 1}, n.Stats())
}

func TestLookupEndsAtTimeout(t *testing.T) {
	n := startNode(t, Options{Allow: allowLoopback, Timeout: time.Millisecond, Holds: func(ctx context.Context, _ string) bool {
		<-ctx.Done()
		return false
	}})
	w := newWire(t)
	w.send(n.Addr(), aQuery())
	got, _ := w.receive()
	assert.Equal(t, Miss, got.op)
}

func TestRunWaitsForLookups(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	var returned atomic.Bool
	n, err := Listen(ctx, "127.0.0.1:0", Options{Allow: allowLoopback, Timeout: time.Hour, Holds: func(ctx context.Context, _ string) bool {
		defer returned.Store(true)
		cancel()
		<-ctx.Done()
		return false
	}})
	require.NoError(t, err)
	newWire(t).send(n.Addr(), aQuery())
	assert.ErrorIs(t, n.Run(ctx), context.Canceled)
	assert.True(t, returned.Load())
	_, err = n.Query(t.Context(), testURL)
	assert.ErrorIs(t, err, net.ErrClosed)
}
