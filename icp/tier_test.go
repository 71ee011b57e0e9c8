package icp

import (
	"io"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

// A neighbor is a peer that gives one ICP reply and one HTTP status to everything.
type neighbor struct {
	Peer
	server *httptest.Server
	seen   chan *http.Request
}

const silence Opcode = 0

// In place of a status.
const (
	hangUp = -1 - iota
	neverReply
)

// newNeighbor starts one. It is a parent if its name says so, and the name is
// its response body.
func newNeighbor(t *testing.T, name string, reply Opcode, status int, fields ...string) *neighbor {
	w := newWire(t)
	if reply != silence {
		w.answer(reply)
	}
	n := &neighbor{Peer: w.peer(), seen: make(chan *http.Request, 16)}
	n.server = httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		n.seen <- r
		switch status {
		case hangUp:
			panic(http.ErrAbortHandler)
		case neverReply:
			<-r.Context().Done()
		default:
			for _, field := range fields {
				name, value, _ := strings.Cut(field, ": ")
				w.Header().Add(name, value)
			}
			w.WriteHeader(status)
			_, _ = io.WriteString(w, name) // the client checks it
		}
	}))
	t.Cleanup(n.server.Close)
	n.HTTPPort = netip.MustParseAddrPort(n.server.Listener.Addr().String()).Port()
	n.Parent = strings.Contains(name, "parent")
	return n
}

// upstream is a Base that answers "base" and keeps its requests.
type upstream struct{ seen []*http.Request }

func (u *upstream) RoundTrip(r *http.Request) (*http.Response, error) {
	u.seen = append(u.seen, r)
	return &http.Response{StatusCode: http.StatusOK, Body: io.NopCloser(strings.NewReader("base")), Request: r}, nil
}

func newTier(t *testing.T, opts Options, neighbors ...*neighbor) (*Transport, *upstream) {
	for _, n := range neighbors {
		opts.Peers = append(opts.Peers, n.Peer)
	}
	base := new(upstream)
	tr := &Transport{Node: startNode(t, opts), Base: base}
	t.Cleanup(tr.CloseIdleConnections)
	return tr, base
}

// newGet takes header fields as "Name: value".
func newGet(t *testing.T, url string, fields ...string) *http.Request {
	r, err := http.NewRequestWithContext(t.Context(), http.MethodGet, url, nil)
	require.NoError(t, err)
	for _, field := range fields {
		name, value, _ := strings.Cut(field, ": ")
		r.Header[name] = append(r.Header[name], value)
	}
	return r
}

func roundTrip(t *testing.T, rt http.RoundTripper, r *http.Request) (*http.Response, string) {
	t.Helper()
	resp, err := rt.RoundTrip(r)
	require.NoError(t, err)
	defer resp.Body.Close()
	body, err := io.ReadAll(resp.Body)
	require.NoError(t, err)
	return resp, string(body)
}

// servedBy returns the body of a response for testURL.
func servedBy(t *testing.T, rt http.RoundTripper) string {
	t.Helper()
	_, body := roundTrip(t, rt, newGet(t, testURL))
	return body
}
