package collapse_test

import (
	"bytes"
	"context"
	"io"
	"log"
	"maps"
	"net/http"
	"net/http/httptest"
	"strings"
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

// A holdingWriter passes nothing on until it has a kilobyte, as compressing
// middleware does while it decides whether the body is worth compressing.
type holdingWriter struct {
	http.ResponseWriter
	held  bytes.Buffer
	total int
}

func (*holdingWriter) WriteHeader(int) {}

func (w *holdingWriter) Write(p []byte) (n int, err error) {
	w.held.Write(p)
	if w.total += len(p); w.total >= 1<<10 {
		_, err = w.held.WriteTo(w.ResponseWriter)
	}
	return len(p), err
}

func TestCookieIsSeenThroughMiddlewareThatHoldsBackTheFirstBytes(t *testing.T) {
	for _, rows := range []int{150, 1000} {
		synctest.Test(t, func(t *testing.T) {
			page := slowly(func(w http.ResponseWriter, r *http.Request) {
				for range rows { // as a template writes
					say(w, "<p>"+r.Context().Value(contextKey("user")).(string)+"</p>")
				}
			})
			h := session("at Write", "Set-Cookie: id=1", http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
				page.ServeHTTP(&holdingWriter{ResponseWriter: w}, r)
			}))
			serve(h, get("User-Agent: alice"))
			bob := serve(h, get("User-Agent: bob"))
			passTime()
			assert.Equal(t, rows, strings.Count(bob.Body.String(), "bob"))
		})
	}
}

func TestShortPageBehindASessionIsSharedOnlyIfOffered(t *testing.T) {
	for field, want := range map[string]string{"X-A: 1": "bob", fresh: "alice"} {
		synctest.Test(t, func(t *testing.T) {
			page := slowly(func(w http.ResponseWriter, r *http.Request) {
				maps.Copy(w.Header(), header(field))
				say(w, r.UserAgent())
			})
			h := session("at Write", "Set-Cookie: id=1", http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
				holder := &holdingWriter{ResponseWriter: w}
				page.ServeHTTP(holder, r)
				_, _ = holder.held.WriteTo(w)
			}))
			serve(h, get("User-Agent: alice"), "Vary: Cookie")
			bob := serve(h, get("User-Agent: bob"), "Vary: Cookie")
			passTime()
			assert.Equal(t, want, bob.Body.String(), field)
		})
	}
}

func TestCookieIsSeenWhenTheLeaderLeavesAfterTheStatus(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		h := session("at Write", "Set-Cookie: id=1", &collapse.Handler{Next: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			w.WriteHeader(http.StatusOK)
			time.Sleep(time.Second)
			say(w, r.Context().Value(contextKey("user")).(string))
		})})
		alice, bob := serve(h, get("User-Agent: alice")), serve(h, get("User-Agent: bob"))
		alice.cancel()
		passTime()
		assert.Equal(t, "bob", bob.Body.String())
	})
}

func TestOuterDefaultThatNextReplaces(t *testing.T) {
	const private = "Cache-Control: private"
	for _, tc := range []struct {
		name, hook, want string
		leaves           bool
	}{
		{"replaced", "X-A: 1", "alice", false},
		{"replaced after the leader left", "X-A: 1", "alice", true},
		{"put back by the middleware", private, "bob", false},
	} {
		synctest.Test(t, func(t *testing.T) {
			h := session("at WriteHeader", tc.hook, slowly(func(w http.ResponseWriter, r *http.Request) {
				w.Header().Set("Cache-Control", "max-age=60")
				say(w, r.UserAgent())
			}))
			alice, bob := serve(h, get("User-Agent: alice"), private), serve(h, get("User-Agent: bob"), private)
			if tc.leaves {
				alice.cancel()
			}
			passTime()
			assert.Equal(t, tc.want, bob.Body.String(), tc.name)
		})
	}
}

func TestPanicReachesOuterMiddlewareOnlyWithoutCompany(t *testing.T) {
	for _, written := range []int{0, 10, 10_000} {
		for clients, want := range map[int]any{1: "boom", 3: http.ErrAbortHandler} {
			synctest.Test(t, func(t *testing.T) {
				h := slowly(func(w http.ResponseWriter, _ *http.Request) {
					say(w, pattern(written))
					panic("boom")
				})
				quiet := context.WithValue(t.Context(), http.ServerContextKey, &http.Server{ErrorLog: log.New(io.Discard, "", 0)})
				raised := make(chan any, clients)
				for range clients {
					serve(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
						defer func() { raised <- recover() }()
						h.ServeHTTP(w, r)
					}), get().WithContext(quiet))
				}
				for range clients {
					assert.Equal(t, want, <-raised, "%d clients, %d bytes", clients, written)
				}
			})
		}
	}
}

// A pushWriter records what is pushed, as an HTTP/2 server would send it.
type pushWriter struct {
	http.ResponseWriter
	pushed []string
}

func (w *pushWriter) Push(target string, _ *http.PushOptions) error {
	w.pushed = append(w.pushed, target)
	return nil
}

func TestPushReachesAClientThatSupportsIt(t *testing.T) {
	for _, method := range []string{http.MethodGet, http.MethodPost} {
		var err error
		h := &collapse.Handler{Next: http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
			err = http.ErrNotSupported
			if pusher, ok := w.(http.Pusher); ok {
				err = pusher.Push("/a.css", nil)
			}
		})}
		w := &pushWriter{ResponseWriter: httptest.NewRecorder()}
		h.ServeHTTP(w, request(method, objectURL))
		assert.NoError(t, err, method)
		assert.Equal(t, []string{"/a.css"}, w.pushed, method)
		h.ServeHTTP(httptest.NewRecorder(), request(method, objectURL))
		assert.ErrorIs(t, err, http.ErrNotSupported, method)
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
