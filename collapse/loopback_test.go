package collapse_test

import (
	"io"
	"net/http"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/cachetier/cachetier/collapse"
)

// say writes text. The test checks what arrives.
func say(w io.Writer, text string) { _, _ = io.WriteString(w, text) }

func readAll(t *testing.T, resp *http.Response) string {
	t.Helper()
	defer resp.Body.Close()
	body, err := io.ReadAll(resp.Body)
	require.NoError(t, err)
	return string(body)
}

// awaitWaiting returns once n requests are waiting for headers.
func awaitWaiting(t testing.TB, stats func() collapse.Stats, n int) {
	t.Helper()
	require.Eventually(t, func() bool { return stats().Waiting == int64(n) }, time.Minute, time.Millisecond)
}

type outcome struct {
	resp *http.Response
	err  error
}

// A batch yields the outcome of each request that was sent.
type batch chan outcome

func sendAll(client *http.Client, n int, url string, fields ...string) batch {
	b := make(batch, n)
	for range n {
		go b.send(client, request(http.MethodGet, url, fields...))
	}
	return b
}

func (b batch) send(client *http.Client, req *http.Request) {
	resp, err := client.Do(req)
	b <- outcome{resp, err}
}

func (b batch) responses(t *testing.T) []*http.Response {
	t.Helper()
	var all []*http.Response
	for range cap(b) {
		o := <-b
		require.NoError(t, o.err)
		all = append(all, o.resp)
	}
	return all
}
