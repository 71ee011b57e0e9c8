package collapse_test

// Each test here pins a fault that some other collapser has shipped.

import (
	"compress/gzip"
	"context"
	"errors"
	"io"
	"net/http"
	"net/http/httptest"
	"net/http/httptrace"
	"net/textproto"
	"runtime"
	"sync/atomic"
	"testing"
	"testing/iotest"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/cachetier/cachetier/collapse"
)

func TestFault01Serializing(t *testing.T) {
	withRig(t, collapse.Options{}, func(r *rig) {
		r.crowd(10)
		r.fetch(0).respond(200, "Cache-Control: private")
		r.wantFetches(10)
		r.crowd(10)
		r.wantFetches(20)
		time.Sleep(3 * time.Second)
		r.crowd(10)
		r.wantFetches(21)
		assert.Equal(r, collapse.Stats{Requests: 30, Flights: 2, Alone: 19, Refused: 9, Waiting: 10}, r.Stats())
	})
}

func TestFault02Polling(t *testing.T) {
	withRig(t, collapse.Options{}, func(r *rig) {
		follower := r.crowd(2)[1]
		time.Sleep(time.Millisecond)
		start := time.Now()
		r.fetch(0).respond(200).send("a")
		assert.Equal(r, "a", follower.read(1))
		assert.Zero(r, time.Since(start))
	})
}

func TestFault03SlowestReaderSetsThePace(t *testing.T) {
	for slow := range 2 {
		withRig(t, collapse.Options{MaxFlightMemory: 2 * blockSize, TempDir: t.TempDir()}, func(r *rig) {
			body, calls := pattern(3<<20), r.crowd(2)
			r.fetch(0).respond(200).finish(body)
			wantBody(body, calls[1-slow])
			time.Sleep(time.Hour)
			wantBody(body, calls[slow])
		})
	}
}

func TestFault04FollowersGetTheLeadersCookie(t *testing.T) {
	withRig(t, collapse.Options{}, func(r *rig) {
		calls := r.crowd(2)
		r.fetch(0).respond(200, "Cache-Control: public, max-age=60", "Set-Cookie: id=1")
		r.fetch(1).respond(200, "Cache-Control: public, max-age=60", "Set-Cookie: id=2")
		assert.Equal(r, "id=1", calls[0].response().Header.Get("Set-Cookie"))
		assert.Equal(r, "id=2", calls[1].response().Header.Get("Set-Cookie"))
	})
}

func TestFault05FlightsThatNeverEnd(t *testing.T) {
	withRig(t, collapse.Options{}, func(r *rig) {
		old := r.get()
		stuck := r.fetch(0).respond(200)
		time.Sleep(31 * time.Second)
		r.get()
		r.fetch(1).respond(503)
		r.get()
		r.wantFetches(3)
		stuck.finish("at last")
		wantBody("at last", old)
		r.get()
		r.wantFetches(3) // the old flight's end left the new one listed
	})
}

func TestFault06WaitersThatCannotLeave(t *testing.T) {
	withRig(t, collapse.Options{}, func(r *rig) {
		calls := r.crowd(4)
		calls[1].leave()
		assert.ErrorIs(r, calls[1].failure(), context.Canceled)

		f := r.fetch(0).respond(200)
		time.AfterFunc(time.Second, calls[2].cancel)
		_, err := io.ReadAll(calls[2].response().Body)
		assert.ErrorIs(r, err, context.Canceled)

		time.AfterFunc(time.Second, func() { calls[3].resp.Body.Close() })
		_, err = io.ReadAll(calls[3].response().Body)
		assert.ErrorIs(r, err, http.ErrBodyReadAfterClose)

		f.finish("body")
		wantBody("body", calls[0])
	})
}

func TestFault07LeadersContext(t *testing.T) {
	withRig(t, collapse.Options{}, func(r *rig) {
		calls := r.crowd(3)
		calls[0].leave()
		assert.ErrorIs(r, calls[0].failure(), context.Canceled)
		f := r.fetch(0).respond(200).send("a")
		calls[1].leave()
		assert.Equal(r, "a", calls[2].read(1))
		assert.False(r, f.canceled())
		calls[2].leave()
		assert.True(r, f.canceled())

		r.get().leave()
		assert.True(r, r.fetch(1).canceled())
		r.get()
		r.wantFetches(3)
	})
}

func TestFault08Aliasing(t *testing.T) {
	withRig(t, collapse.Options{}, func(r *rig) {
		gone := r.get("X-A: 1")
		calls := r.crowd(2, "X-A: 1")
		gone.leave()
		gone.req.Header["X-A"][0], gone.req.URL.Path = "2", "/reused"
		assert.Equal(r, objectURL, r.fetch(0).req.URL.String())

		r.fetch(0).respond(200, fresh, "Vary: X-A", "Etag: x")
		calls[0].response().Header["Etag"][0] = "changed"
		for _, c := range []*call{calls[1], r.get("X-A: 1")} {
			assert.Equal(r, "x", c.response().Header.Get("Etag"))
			assert.Same(r, c.req.URL, c.resp.Request.URL)
		}
	})
}

type readFunc func([]byte) (int, error)

func (f readFunc) Read(p []byte) (int, error) { return f(p) }

func TestLoneLeadersHeaderIsNotALatecomers(t *testing.T) {
	withRig(t, collapse.Options{}, func(r *rig) {
		leader := r.get()
		r.fetch(0).respond(200, fresh, "Etag: x")
		leader.response().Header["Etag"][0] = "changed"
		assert.Equal(r, "x", r.get().response().Header.Get("Etag"))
	})
}

func TestFault09PanicsAndGoexit(t *testing.T) {
	for want, die := range map[string]func(){"panicked": func() { panic("boom") }, "exited": runtime.Goexit} {
		withRig(t, collapse.Options{}, func(r *rig) {
			calls := r.crowd(2)
			r.fetch(0).run(func() (*http.Response, error) { die(); return nil, nil })
			for _, c := range calls {
				assert.ErrorContains(r, c.failure(), want)
			}

			calls = r.crowd(2)
			body := io.NopCloser(readFunc(func([]byte) (int, error) { die(); return 0, nil }))
			r.fetch(1).run(func() (*http.Response, error) { return &http.Response{StatusCode: http.StatusOK, Body: body}, nil })
			for _, c := range calls {
				_, err := io.ReadAll(c.response().Body)
				assert.ErrorContains(r, err, want)
			}
		})
		withRig(t, collapse.Options{Shareable: func(*http.Response) bool { die(); return true }}, func(r *rig) {
			c := r.get()
			r.fetch(0).respond(200)
			assert.ErrorContains(r, c.failure(), want)
		})
	}
}

func TestFault10TruncationLooksLikeSuccess(t *testing.T) {
	withRig(t, collapse.Options{}, func(r *rig) {
		calls, broken := r.crowd(3), errors.New("broken")
		body := io.NopCloser(io.MultiReader(newPatternReader(100), iotest.ErrReader(broken)))
		r.fetch(0).run(func() (*http.Response, error) { return &http.Response{StatusCode: http.StatusOK, Body: body}, nil })
		for _, c := range calls {
			got, err := io.ReadAll(c.response().Body)
			assert.ErrorIs(r, err, broken)
			assert.Equal(r, pattern(100), string(got))
		}
	})
}

func TestFault11Trailers(t *testing.T) {
	withRig(t, collapse.Options{}, func(r *rig) {
		calls := r.crowd(2)
		f := r.fetch(0).respond(200)
		f.resp.Trailer = header("Digest: abc", "Set-Cookie: id=1")
		f.finish("body")
		wantBody("body", calls[0])
		assert.Equal(r, f.resp.Trailer, calls[0].resp.Trailer)
		calls[0].resp.Trailer["Digest"][0] = "changed"
		wantBody("body", calls[1])
		assert.Equal(r, header("Digest: abc"), calls[1].resp.Trailer)
	})
}

func TestFault12TransparentGzip(t *testing.T) {
	release := make(chan struct{})
	origin := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		<-release
		w.Header().Set("Cache-Control", "max-age=60") // and no Vary
		w.Header().Set("Content-Encoding", "gzip")
		zw := gzip.NewWriter(w)
		say(zw, "body")
		zw.Close()
	}))
	defer origin.Close()
	rt := &collapse.Transport{Base: origin.Client().Transport}
	client := &http.Client{Transport: rt}
	plain, zipped := sendAll(client, 2, origin.URL), sendAll(client, 2, origin.URL, "Accept-Encoding: gzip")
	awaitWaiting(t, rt.Stats, 4)
	close(release)

	for _, resp := range plain.responses(t) {
		assert.True(t, resp.Uncompressed)
		assert.Equal(t, "body", readAll(t, resp))
	}
	for _, resp := range zipped.responses(t) {
		assert.False(t, resp.Uncompressed)
		assert.Equal(t, "\x1f\x8b", readAll(t, resp)[:2])
	}
	assert.EqualValues(t, 2, rt.Stats().Flights)
}

func TestFault13InformationalResponses(t *testing.T) {
	withRig(t, collapse.Options{}, func(r *rig) {
		var hooks atomic.Int32
		leader := r.start(get().WithContext(httptrace.WithClientTrace(context.Background(), &httptrace.ClientTrace{
			Got1xxResponse: func(int, textproto.MIMEHeader) error { hooks.Add(1); return io.EOF },
			ConnectStart:   func(_, _ string) { hooks.Add(1) },
		})))
		follower := r.get()
		trace := httptrace.ContextClientTrace(r.fetch(0).req.Context())
		assert.ErrorIs(r, trace.Got1xxResponse(103, nil), io.EOF)
		assert.False(r, follower.returned())

		leader.leave()
		assert.NoError(r, trace.Got1xxResponse(103, nil))
		trace.ConnectStart("tcp", "origin.test:80")
		assert.EqualValues(r, 1, hooks.Load())
		r.fetch(0).respond(200)
		assert.Equal(r, 200, follower.response().StatusCode)
	})
}

func TestFault14Upgrade(t *testing.T) {
	// The second case is an origin that switches protocols unasked.
	for _, field := range []string{"Upgrade: websocket", "Accept: */*"} {
		withRig(t, collapse.Options{Shareable: func(*http.Response) bool { return true }}, func(r *rig) {
			leader := r.get(field)
			r.get(field)
			conn := &struct{ io.ReadWriteCloser }{}
			r.fetch(0).run(func() (*http.Response, error) {
				return &http.Response{StatusCode: http.StatusSwitchingProtocols, Body: conn}, nil
			})
			assert.Same(r, conn, leader.response().Body)
			assert.False(r, r.fetch(0).canceled())
			r.wantFetches(2)
		})
	}
}

func TestFault15EventStreams(t *testing.T) {
	withRig(t, collapse.Options{}, func(r *rig) {
		calls := r.crowd(2)
		r.fetch(0).respond(200, fresh, "Content-Type: Text/Event-Stream; charset=utf-8").send("data: 1\n\n")
		assert.Equal(r, "data: 1\n\n", calls[0].read(9))
		r.wantFetches(2)
	})
}

func TestFault16HugeBodies(t *testing.T) {
	const limit = 4 * blockSize
	withRig(t, collapse.Options{MaxFlightMemory: limit, TempDir: t.TempDir()}, func(r *rig) {
		body, calls := pattern(8<<20), r.crowd(3)
		r.fetch(0).respond(200, fresh).finish(body)
		for rest := body; rest != ""; rest = rest[blockSize:] {
			for _, c := range calls[:2] {
				require.True(r, c.read(blockSize) == rest[:blockSize])
			}
			require.LessOrEqual(r, r.Stats().Memory, int64(limit))
			if len(rest) == len(body)/2 {
				assert.False(r, r.get().returned(), "joined a flight that is past its cap")
			}
		}
		assert.Positive(r, r.Stats().Disk)
		wantBody(body, calls[2])
		synctest.Wait()
		assert.Zero(r, r.Stats().Disk)
	})
}
