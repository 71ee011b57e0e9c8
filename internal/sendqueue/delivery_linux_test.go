//go:build !386

package sendqueue

import (
	"io"
	"net"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// The kernel's clock cannot be faked, so this waits for a few of its ticks.
func TestDeliveryFollowsTheReader(t *testing.T) {
	ln, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(t, err)
	defer ln.Close()
	conn, err := net.Dial("tcp", ln.Addr().String())
	require.NoError(t, err)
	defer conn.Close()
	peer, err := ln.Accept()
	require.NoError(t, err)
	defer peer.Close()
	go func() {
		for err := error(nil); err == nil; {
			_, err = conn.Write(make([]byte, 64<<10))
		}
	}()
	isQuiet := func() bool {
		quiet, ok := SinceDelivery(conn)
		return ok && quiet > 50*time.Millisecond
	}
	require.Eventually(t, isQuiet, time.Minute, time.Millisecond)
	go func() { _, _ = io.Copy(io.Discard, peer) }()
	require.Eventually(t, func() bool { return !isQuiet() }, time.Minute, time.Millisecond)

	_, ok := SinceDelivery(nil)
	assert.False(t, ok)
}
