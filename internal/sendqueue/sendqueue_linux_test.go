package sendqueue

import (
	"net"
	"os"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestLittleIsQueuedForAPeerThatDoesNotRead(t *testing.T) {
	ln, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(t, err)
	defer ln.Close()
	conn, err := net.Dial("tcp", ln.Addr().String())
	require.NoError(t, err)
	defer conn.Close()

	Shorten(conn)
	require.NoError(t, conn.SetDeadline(time.Now().Add(200*time.Millisecond)))
	n, err := conn.Write(make([]byte, 16<<20))
	assert.ErrorIs(t, err, os.ErrDeadlineExceeded)
	assert.Less(t, n, 1<<20)
	assert.Positive(t, Backlog(conn))
	assert.LessOrEqual(t, Backlog(conn), n)
}
