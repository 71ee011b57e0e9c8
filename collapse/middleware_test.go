package collapse_test

import (
	"context"
	"maps"
	"net/http"
	"net/http/httptest"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/cachetier/cachetier/collapse"
)

// A hookWriter calls before just ahead of the header, as session middleware does.
type hookWriter struct {
	http.ResponseWriter
	before  func()
	onWrite bool // not until the first Write
}

func (w hookWriter) WriteHeader(status int) {
	if !w.onWrite {
		w.before()
	}
	w.ResponseWriter.WriteHeader(status)
}

func (w hookWriter) Write(p []byte) (int, error) {
	w.before()
	return w.ResponseWriter.Write(p)
}

func (w hookWriter) Unwrap() http.ResponseWriter { return w.ResponseWriter }

// session passes the User-Agent to next in the context, and sets field in the
// response at the given moment.
func session(when, field string, next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		h := w.Header()
		set := sync.OnceFunc(func() { maps.Copy(h, header(field)) })
		if when == "first" {
			set()
		}
		ctx := context.WithValue(r.Context(), contextKey("user"), r.UserAgent())
		next.ServeHTTP(hookWriter{w, set, when == "at Write"}, r.WithContext(ctx))
	})
}

func greeter() *collapse.Handler {
	return slowly(func(w http.ResponseWriter, r *http.Request) {
		w.WriteHeader(http.StatusOK)
		say(w, r.Context().Value(contextKey("user")).(string))
	})
}

func TestSharingIsJudgedOnWhatOuterMiddlewareSets(t *testing.T) {
	for field, want := range map[string]string{
		"Set-Cookie: id=1":            "bob",
		"Cache-Control: private":      "bob",
		"CDN-Cache-Control: no-store": "bob",
		"Vary: User-Agent":            "bob",
		"X-Frame-Options: deny":       "alice",
	} {
		for _, when := range []string{"first", "at WriteHeader", "at Write"} {
			for _, leaves := range []bool{false, true} {
				synctest.Test(t, func(t *testing.T) {
					h := session(when, field, greeter())
					alice, bob := serve(h, get("User-Agent: alice")), serve(h, get("User-Agent: bob"))
					if leaves {
						alice.cancel()
					}
					passTime()
					assert.Equal(t, want, bob.Body.String(), "%s, set %s, leader leaves: %v", field, when, leaves)
				})
			}
		}
	}
}

func TestFollowerWithOtherOuterFieldsHasItsOwnResponse(t *testing.T) {
	for _, field := range []string{
		"Set-Cookie: id=1", "Cache-Control: private", "Content-Encoding: gzip", "Content-Security-Policy: script-src 'nonce-b'", "Etag: b",
	} {
		synctest.Test(t, func(t *testing.T) {
			h := slowly(func(w http.ResponseWriter, r *http.Request) { say(w, r.UserAgent()) })
			serve(h, get("User-Agent: alice"))
			bob := serve(h, get("User-Agent: bob"), field)
			passTime()
			assert.Equal(t, "bob", bob.Body.String(), field)
		})
	}
}

func TestFollowerNeverGetsALateOrOuterCookie(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		h := slowly(func(w http.ResponseWriter, _ *http.Request) {
			say(w, "body")
			w.Header().Add("Set-Cookie", "late=1")
			w.Header().Set(http.TrailerPrefix+"Set-Cookie", "trailer=1")
		})
		h.Shareable = func(*http.Response) bool { return true }
		serve(h, get(), "Set-Cookie: id=1")
		follower := serve(h, get(), "Set-Cookie: id=2")
		passTime()
		assert.Equal(t, header("Set-Cookie: id=2", "Content-Type: text/plain; charset=utf-8", "Age: 1"), follower.Header())
	})
}

func TestLeaderThatHasBegunItsResponseIgnoresTheBackup(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		h := &collapse.Handler{Next: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			if r.UserAgent() == "slow" {
				w.WriteHeader(http.StatusNotFound)
				time.Sleep(10 * time.Second)
			}
			say(w, r.UserAgent())
		})}
		leader, follower := serve(h, get("User-Agent: slow")), serve(h, get("User-Agent: backup"))
		passTime()
		assert.Equal(t, http.StatusNotFound, leader.Code)
		assert.Equal(t, "slow", leader.Body.String())
		assert.Equal(t, "backup", follower.Body.String())
	})
}

func TestLeaderThatHasNotBegunTakesTheBackup(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		h := &collapse.Handler{Next: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			if r.UserAgent() == "hung" {
				w.Header().Set("X-Hung", "1")
				w.WriteHeader(http.StatusEarlyHints)
				<-r.Context().Done()
			}
			say(w, r.UserAgent())
		})}
		leader := serve(h, get("User-Agent: hung"))
		serve(h, get("User-Agent: backup"))
		passTime()
		assert.Equal(t, "backup", leader.Body.String())
		assert.Empty(t, leader.Header()["X-Hung"])
	})
}

// A slowWriter takes a while over each Write, and honors its deadline.
type slowWriter struct {
	*httptest.ResponseRecorder
	takes    time.Duration
	deadline time.Time
}

func (w *slowWriter) SetWriteDeadline(t time.Time) error {
	w.deadline = t
	return nil
}

func (w *slowWriter) Write(p []byte) (int, error) {
	if time.Sleep(w.takes); time.Now().After(w.deadline) {
		return 0, context.DeadlineExceeded
	}
	return w.ResponseRecorder.Write(p)
}

func TestWriteDeadlinesRunAtEachClientsPace(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const writes, size = 20, 1000
		h := slowly(func(w http.ResponseWriter, _ *http.Request) {
			for range writes {
				assert.NoError(t, http.NewResponseController(w).SetWriteDeadline(time.Now().Add(time.Second)))
				say(w, pattern(size))
			}
		})
		through := func(takes time.Duration) (*visit, *slowWriter) {
			w := &slowWriter{ResponseRecorder: httptest.NewRecorder(), takes: takes}
			return serve(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) { h.ServeHTTP(w, r) }), get()), w
		}
		through(0)
		_, steady := through(900 * time.Millisecond)
		stalled, _ := through(1100 * time.Millisecond)
		passTime()
		assert.Equal(t, writes*size, steady.Body.Len())
		assert.True(t, stalled.aborted)
		assert.EqualValues(t, 2, h.Stats().Shared)
	})
}

func TestCloseNotifierFiresWhenTheLastClientLeaves(t *testing.T) {
	for method, clients := range map[string]int{http.MethodGet: 2, http.MethodPost: 1} {
		synctest.Test(t, func(t *testing.T) {
			notified := make(chan bool, 1)
			h := &collapse.Handler{Next: http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
				notified <- <-w.(http.CloseNotifier).CloseNotify() //nolint:staticcheck // gin's Stream does this
			})}
			var visits []*visit
			for range clients {
				visits = append(visits, serve(h, request(method, objectURL)))
			}
			for _, v := range visits {
				assert.Empty(t, notified)
				v.cancel()
				synctest.Wait()
			}
			assert.Len(t, notified, 1)
		})
	}
}
