package icp

import (
	"context"
	"net"
	"net/netip"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

const (
	testURL = "http://origin.test/a"

	// patience bounds a wait that ends at once unless the code is wrong.
	patience = 30 * time.Second
)

var loopback = netip.MustParseAddr("127.0.0.1")

// startNode runs a node on loopback until the test ends. Unless told otherwise,
// its queries do not time out.
func startNode(t *testing.T, opts Options) *Node {
	t.Helper()
	if opts.Timeout == 0 {
		opts.Timeout = patience
	}
	n, err := Listen(t.Context(), "127.0.0.1:0", opts)
	require.NoError(t, err)
	done := make(chan error)
	go func() { done <- n.Run(t.Context()) }()
	t.Cleanup(func() {
		if err := <-done; err != nil {
			assert.ErrorIs(t, err, context.Canceled)
		}
	})
	return n
}

// awaitStats waits for a node to have dealt with datagrams that get no reply.
func awaitStats(t *testing.T, n *Node, want Stats) {
	t.Helper()
	require.EventuallyWithT(t, func(c *assert.CollectT) { assert.Equal(c, want, n.Stats()) }, patience, time.Millisecond)
}

// A wire is a bare UDP socket that a test works by hand.
type wire struct {
	t    *testing.T
	conn *net.UDPConn
}

func newWire(t *testing.T) wire {
	t.Helper()
	conn, err := net.ListenUDP("udp4", &net.UDPAddr{IP: loopback.AsSlice()})
	require.NoError(t, err)
	t.Cleanup(func() { conn.Close() })
	growBuffers(conn)
	require.NoError(t, conn.SetDeadline(time.Now().Add(patience)))
	return wire{t, conn}
}

func (w wire) addr() netip.AddrPort { return w.conn.LocalAddr().(*net.UDPAddr).AddrPort() }

func (w wire) peer() Peer { return Peer{IP: loopback, HTTPPort: 8080, ICPPort: w.addr().Port()} }

func (w wire) send(to netip.AddrPort, datagram []byte) {
	w.t.Helper()
	_, err := w.conn.WriteToUDPAddrPort(datagram, to)
	require.NoError(w.t, err)
}

func (w wire) receive() (message, netip.AddrPort) {
	w.t.Helper()
	buf := make([]byte, readSize)
	size, from, err := w.conn.ReadFromUDPAddrPort(buf)
	require.NoError(w.t, err)
	m, ok := decode(buf[:size])
	require.True(w.t, ok)
	return m, from
}

// answer replies to every query with op, until the test ends.
func (w wire) answer(op Opcode) {
	go func() {
		buf := make([]byte, readSize)
		for {
			size, from, err := w.conn.ReadFromUDPAddrPort(buf)
			if err != nil {
				return
			}
			m, _ := decode(buf[:size])
			_, _ = w.conn.WriteToUDPAddrPort(m.as(op).encode(), from) // the test sees a loss as silence
		}
	}()
}

func (m message) as(op Opcode) message {
	m.op = op
	return m
}

type outcome[T any] struct {
	value T
	err   error
}

// async runs f on a goroutine of its own.
func async[T any](f func() (T, error)) <-chan outcome[T] {
	c := make(chan outcome[T], 1)
	go func() {
		value, err := f()
		c <- outcome[T]{value, err}
	}()
	return c
}
