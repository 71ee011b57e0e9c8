package nexthop_test

import (
	"bufio"
	"context"
	"io"
	"net"
	"net/http"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/cachetier/cachetier/nexthop"
)

// pipes stands in for the network, since a bubble's clock cannot pass a socket.
// Each host does as its name says.
func pipes(t *testing.T) *http.Transport {
	return &http.Transport{DialContext: func(ctx context.Context, _, addr string) (net.Conn, error) {
		if strings.HasPrefix(addr, "blackhole") {
			<-ctx.Done()
			return nil, ctx.Err()
		}
		client, server := net.Pipe()
		context.AfterFunc(t.Context(), func() { server.Close() })
		if strings.HasPrefix(addr, "deaf") {
			return client, nil
		}
		go func() {
			r, err := http.ReadRequest(bufio.NewReader(server))
			if err != nil {
				return
			}
			if _, err := io.Copy(io.Discard, r.Body); err != nil || strings.HasPrefix(addr, "silent") {
				return
			}
			_, _ = io.WriteString(server, "HTTP/1.0 200 OK\r\n\r\n")
			_, _ = io.Copy(server, &trickle{3})
			server.Close()
		}()
		return client, nil
	}}
}

// A trickle yields a dot a minute.
type trickle struct{ left int }

func (r *trickle) Read(p []byte) (int, error) {
	if r.left--; r.left < 0 {
		return 0, io.EOF
	}
	time.Sleep(time.Minute)
	return copy(p, "."), nil
}

func TestASilentParentCostsOneTimeout(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var attempts []nexthop.Attempt
		transport := transportFor(t, nexthop.Config{}, "blackhole silent deaf good")
		transport.Base, transport.ConnectTimeout = pipes(t), 2*time.Second
		transport.Trace = &nexthop.Trace{Retry: func(_ context.Context, a nexthop.Attempt) { attempts = append(attempts, a) }}

		_, got := fetch(t, transport, newRequest(t, "GET", "http://o.test/", nil))
		assert.Equal(t, "...", got, "a slow body is no timeout")
		require.Len(t, attempts, 3)
		for i, want := range []nexthop.Attempt{
			{Outcome: nexthop.NoConnection, Elapsed: 2 * time.Second},
			{Outcome: nexthop.Timeout, Elapsed: 30 * time.Second},
			{Outcome: nexthop.Timeout, Elapsed: 30 * time.Second},
		} {
			assert.Equal(t, want, nexthop.Attempt{Outcome: attempts[i].Outcome, Elapsed: attempts[i].Elapsed})
		}
	})
}

func TestASlowUploadIsNoTimeout(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		transport := transportFor(t, nexthop.Config{}, "good")
		transport.Base = pipes(t)
		resp, _ := fetch(t, transport, newRequest(t, "POST", "http://o.test/", &trickle{5}))
		assert.Equal(t, http.StatusOK, resp.StatusCode)
	})
}

func TestAParentThatStopsReadingTimesOut(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		transport := transportFor(t, nexthop.Config{}, "deaf good")
		transport.Base = pipes(t)
		_, err := transport.RoundTrip(newRequest(t, "POST", "http://o.test/", strings.NewReader("body")))
		var failure *nexthop.Error
		require.ErrorAs(t, err, &failure)
		assert.True(t, failure.Timeout())
		assert.NotErrorIs(t, err, context.Canceled)
		assert.Len(t, failure.Attempts, 1)
	})
}

func TestASilentParentCostsATunnelOneTimeout(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		transport := transportFor(t, nexthop.Config{}, "blackhole silent good")
		transport.Base = pipes(t)
		start := time.Now()
		conn, err := transport.DialContext(t.Context(), "tcp", "o.test:443")
		require.NoError(t, err)
		defer conn.Close()
		assert.Equal(t, 20*time.Second, time.Since(start), "ConnectTimeout covers the wait for the answer")
		got, err := io.ReadAll(conn)
		require.NoError(t, err)
		assert.Equal(t, "...", string(got))
	})
}
