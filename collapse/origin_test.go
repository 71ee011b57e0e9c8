package collapse_test

import (
	"context"
	"io"
	"net/http"
	"strings"
	"sync"
	"testing"
	"testing/synctest"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/cachetier/cachetier/collapse"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

const (
	objectURL = "http://origin.test/object"
	fresh     = "Cache-Control: max-age=60"
	blockSize = 128 << 10
)

type roundTripFunc func(*http.Request) (*http.Response, error)

func (f roundTripFunc) RoundTrip(req *http.Request) (*http.Response, error) { return f(req) }

// header parses "Name: value" lines. Names keep their spelling.
func header(fields ...string) http.Header {
	h := http.Header{}
	for _, field := range fields {
		name, value, _ := strings.Cut(field, ": ")
		h[name] = append(h[name], value)
	}
	return h
}

// A rig is a Transport over an origin that the test answers by hand. It runs in
// a synctest bubble, and each step returns once its effects have played out.
type rig struct {
	*testing.T
	*collapse.Transport

	mu      sync.Mutex
	fetches []*fetch
	calls   []*call
}

// withRig runs test, then has every caller leave and checks that nothing is held.
func withRig(t *testing.T, opt collapse.Options, test func(*rig)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		r := &rig{T: t}
		r.Transport = &collapse.Transport{Base: roundTripFunc(r.serve), Options: opt}
		defer func() {
			for _, c := range r.calls {
				c.cancel()
			}
			synctest.Wait()
			assertIdle(t, r.Stats())
		}()
		test(r)
	})
}

func assertIdle(t assert.TestingT, s collapse.Stats) {
	assert.Zero(t, s.Waiting, "waiting")
	assert.Zero(t, s.Memory, "memory")
	assert.Zero(t, s.Disk, "disk")
}

// A fetch is a request that has reached the origin.
type fetch struct {
	req    *http.Request
	answer chan func() (*http.Response, error)
	resp   *http.Response
	body   *io.PipeWriter
}

func (r *rig) serve(req *http.Request) (*http.Response, error) {
	f := &fetch{req: req, answer: make(chan func() (*http.Response, error), 1)}
	r.mu.Lock()
	r.fetches = append(r.fetches, f)
	r.mu.Unlock()
	select {
	case answer := <-f.answer:
		return answer()
	case <-req.Context().Done():
		return nil, req.Context().Err()
	}
}

func (r *rig) fetched() []*fetch {
	synctest.Wait()
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.fetches
}

func (r *rig) wantFetches(n int) {
	r.Helper()
	require.Equal(r, n, len(r.fetched()), "fetches")
}

func (r *rig) fetch(i int) *fetch {
	r.Helper()
	require.Greater(r, len(r.fetched()), i, "fetches")
	return r.fetched()[i]
}

// run makes the origin's RoundTrip end in answer.
func (f *fetch) run(answer func() (*http.Response, error)) {
	f.answer <- answer
	synctest.Wait()
}

func (f *fetch) fail(err error) { f.run(func() (*http.Response, error) { return nil, err }) }

// respond sends the headers and leaves the body open.
func (f *fetch) respond(status int, fields ...string) *fetch {
	pr, pw := io.Pipe()
	context.AfterFunc(f.req.Context(), func() { pw.CloseWithError(context.Canceled) })
	f.body = pw
	f.resp = &http.Response{StatusCode: status, Header: header(fields...), Body: pr, ContentLength: -1, Request: f.req}
	f.run(func() (*http.Response, error) { return f.resp, nil })
	return f
}

// send writes text, which waits in the background if nobody is reading.
func (f *fetch) send(text string) *fetch {
	go io.WriteString(f.body, text) //nolint:errcheck // the readers see what arrives
	synctest.Wait()
	return f
}

// finish writes the rest of the body and ends it.
func (f *fetch) finish(text string) {
	go func() {
		_, err := io.WriteString(f.body, text)
		f.body.CloseWithError(err)
	}()
	synctest.Wait()
}

func (f *fetch) canceled() bool {
	synctest.Wait()
	return f.req.Context().Err() != nil
}

// A call is a RoundTrip in progress.
type call struct {
	t      *testing.T
	req    *http.Request
	cancel context.CancelFunc
	done   chan struct{}
	resp   *http.Response
	err    error
}

func request(method, url string, fields ...string) *http.Request {
	req, err := http.NewRequest(method, url, nil)
	if err != nil {
		panic(err)
	}
	req.Header = header(fields...)
	return req
}

func get(fields ...string) *http.Request { return request(http.MethodGet, objectURL, fields...) }

func (r *rig) start(req *http.Request) *call {
	ctx, cancel := context.WithCancel(req.Context())
	c := &call{t: r.T, req: req.WithContext(ctx), cancel: cancel, done: make(chan struct{})}
	r.calls = append(r.calls, c)
	go func() {
		defer close(c.done)
		c.resp, c.err = r.RoundTrip(c.req)
	}()
	synctest.Wait()
	return c
}

func (r *rig) get(fields ...string) *call { return r.start(get(fields...)) }

func (r *rig) crowd(n int, fields ...string) []*call {
	calls := make([]*call, n)
	for i := range calls {
		calls[i] = r.get(fields...)
	}
	return calls
}

func (c *call) returned() bool {
	synctest.Wait()
	select {
	case <-c.done:
		return true
	default:
		return false
	}
}

func (c *call) response() *http.Response {
	c.t.Helper()
	require.NoError(c.t, c.failure())
	return c.resp
}

func (c *call) failure() error {
	c.t.Helper()
	require.True(c.t, c.returned(), "RoundTrip is still waiting")
	return c.err
}

func (c *call) leave() {
	c.cancel()
	synctest.Wait()
}

// read returns the next n bytes of the body.
func (c *call) read(n int) string {
	c.t.Helper()
	p := make([]byte, n)
	_, err := io.ReadFull(c.response().Body, p)
	require.NoError(c.t, err)
	synctest.Wait()
	return string(p)
}

// wantBody checks the rest of each call's body.
func wantBody(want string, calls ...*call) {
	for _, c := range calls {
		c.t.Helper()
		got, err := io.ReadAll(c.response().Body)
		require.NoError(c.t, err)
		require.NoError(c.t, c.resp.Body.Close())
		require.True(c.t, string(got) == want, "got %d bytes %.40q, want %d bytes %.40q", len(got), got, len(want), want)
	}
}

// pattern returns n bytes in which no two blocks are alike.
func pattern(n int) string {
	b := make([]byte, n)
	for i := range min(n, 251) {
		b[i] = byte(i)
	}
	for done := 251; done < n; done *= 2 {
		copy(b[done:], b[:done])
	}
	return string(b)
}
