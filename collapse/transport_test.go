package collapse_test

import (
	"context"
	"io"
	"net/http"
	"net/http/httptest"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/cachetier/cachetier/collapse"
)

type contextKey string

func withValue(req *http.Request, key contextKey, value string) *http.Request {
	return req.WithContext(context.WithValue(req.Context(), key, value))
}

func TestZeroTransport(t *testing.T) {
	origin := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { say(w, "body") }))
	defer origin.Close()
	client := &http.Client{Transport: new(collapse.Transport)}
	defer client.CloseIdleConnections()
	resp, err := client.Get(origin.URL)
	require.NoError(t, err)
	assert.Equal(t, "body", readAll(t, resp))
}

func TestContextValues(t *testing.T) {
	withRig(t, collapse.Options{}, func(r *rig) {
		leader := r.start(withValue(withValue(get(), "user", "alice"), "hop", "none"))
		follower := r.start(withValue(get(), "own", "bob"))
		f := r.fetch(0)
		assert.Equal(r, "alice", f.req.Context().Value(contextKey("user")))
		f.run(func() (*http.Response, error) {
			return &http.Response{StatusCode: http.StatusOK, Request: withValue(f.req, "hop", "p1")}, nil
		})

		values := func(c *call) []any {
			ctx := c.response().Request.Context()
			assert.NoError(r, ctx.Err(), "the fetch is over, but the request is not")
			return []any{ctx.Value(contextKey("user")), ctx.Value(contextKey("own")), ctx.Value(contextKey("hop"))}
		}
		assert.Equal(r, []any{"alice", nil, "p1"}, values(leader))
		assert.Equal(r, []any{nil, "bob", "p1"}, values(follower))

		again := r.start(follower.resp.Request)
		r.fetch(1).respond(200)
		assert.False(r, collapse.Shared(again.response()), "the mark passed to a new request")
	})
}

func TestClientTimeoutIsTheLeadersAlone(t *testing.T) {
	withRig(t, collapse.Options{}, func(r *rig) {
		failed := make(chan error)
		go func() {
			_, err := (&http.Client{Transport: r.Transport, Timeout: time.Second}).Do(get())
			failed <- err
		}()
		f := r.fetch(0)
		follower := r.get()
		require.Error(r, <-failed)
		_, limited := f.req.Context().Deadline()
		assert.False(r, limited)
		assert.Nil(r, f.req.Cancel) //nolint:staticcheck // http.Client sets it
		f.respond(200).finish("body")
		wantBody("body", follower)
	})
}

func TestWrappingTwice(t *testing.T) {
	t.Run("two transports", func(t *testing.T) {
		withRig(t, collapse.Options{}, func(r *rig) {
			inner := r.Transport
			first := r.get()
			r.Transport = &collapse.Transport{Base: inner}
			outer := r.crowd(2)
			r.fetch(0).respond(200, fresh).finish("body")
			wantBody("body", first, outer[0], outer[1])
			r.wantFetches(1)
			assert.True(r, collapse.Shared(outer[0].resp))
			synctest.Wait()
			assertIdle(r, inner.Stats())
		})
	})
	t.Run("one transport", func(t *testing.T) {
		withRig(t, collapse.Options{}, func(r *rig) {
			origin := r.Base
			r.Base = roundTripFunc(func(req *http.Request) (*http.Response, error) {
				if req.Context().Value(contextKey("seen")) != nil {
					return origin.RoundTrip(req)
				}
				return r.RoundTrip(withValue(req, "seen", "yes"))
			})
			calls := r.crowd(2)
			r.fetch(0).respond(200, fresh).finish("body")
			wantBody("body", calls...)
		})
	})
}

func TestBaseReturnsNothing(t *testing.T) {
	withRig(t, collapse.Options{}, func(r *rig) {
		c := r.get()
		r.fetch(0).fail(nil)
		assert.ErrorContains(r, c.failure(), "neither a response nor an error")
	})
}

type closeCounter struct {
	io.Reader
	closes int
}

func (c *closeCounter) Close() error {
	c.closes++
	return nil
}

func TestSourceIsClosedOnce(t *testing.T) {
	for name, use := range map[string]func(*call){
		"read":     func(c *call) { wantBody(pattern(2<<20), c) },
		"closed":   func(c *call) { c.read(1); c.resp.Body.Close(); c.resp.Body.Close() },
		"canceled": func(c *call) { c.leave() },
	} {
		for _, field := range []string{fresh, "Cache-Control: private"} {
			t.Run(name+"/"+field, func(t *testing.T) {
				withRig(t, collapse.Options{}, func(r *rig) {
					c, body := r.get(), &closeCounter{Reader: newPatternReader(2 << 20)}
					r.fetch(0).run(func() (*http.Response, error) {
						return &http.Response{StatusCode: http.StatusOK, Header: header(field), Body: body}, nil
					})
					use(c)
					assert.True(r, r.fetch(0).canceled())
					assert.Equal(r, 1, body.closes)
				})
			})
		}
	}
}

type readerFunc func([]byte) (int, error)

func (f readerFunc) Read(p []byte) (int, error) { return f(p) }

func TestBaseMayChangeItsHeaderWhileTheBodyIsRead(t *testing.T) {
	transport := &collapse.Transport{Base: roundTripFunc(func(*http.Request) (*http.Response, error) {
		h := http.Header{}
		body := readerFunc(func([]byte) (int, error) {
			h.Set("Stored", "yes")
			return 0, io.EOF
		})
		return &http.Response{StatusCode: http.StatusOK, Header: h, Body: io.NopCloser(body)}, nil
	})}
	resp, err := transport.RoundTrip(get())
	require.NoError(t, err)
	defer resp.Body.Close()
	_, err = io.ReadAll(resp.Body)
	require.NoError(t, err)
	assert.Empty(t, resp.Header)
}
