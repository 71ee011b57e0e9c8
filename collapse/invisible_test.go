package collapse_test

import (
	"compress/gzip"
	"fmt"
	"hash/crc32"
	"io"
	"log"
	"maps"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/cachetier/cachetier/collapse"
)

// A part is a named step of a random handler, or layer of random middleware.
type part[F any] struct {
	name string
	f    F
}

type (
	step  = part[http.HandlerFunc]
	layer = part[func(http.Handler) http.Handler]
)

func (p part[F]) String() string { return p.name }

func pick[T any](rng *rand.Rand, from ...T) T { return from[rng.IntN(len(from))] }

func randomField(rng *rand.Rand) (name, value string) {
	name, value, _ = strings.Cut(pick(rng,
		"Content-Type: text/plain", "Content-Type: application/json", "Cache-Control: max-age=60", "Cache-Control: private",
		`Etag: "v1"`, "Content-Security-Policy: a", "Content-Security-Policy: b", "Set-Cookie: a=b", "Vary: Accept",
		"X-A: 1", "X-A: 2", "Trailer: Digest", "Digest: abc", http.TrailerPrefix+"Late: yes",
	), ": ")
	return name, value
}

func randomStep(rng *rand.Rand) step {
	name, value := randomField(rng)
	status := pick(rng, 103, 200, 200, 204, 304, 404, 500)
	size := pick(rng, 0, 1, 6, 600, 2048, 2049, 4096, 5000, 70_000, 300_000)
	text := (pick(rng, "<html>", "\x00\x01", "text ") + strings.Repeat("x", size))[:size]
	write := step{fmt.Sprintf("write %d %.6q", size, text), func(w http.ResponseWriter, _ *http.Request) { say(w, text) }}
	return pick(rng, write, write, write,
		step{"set " + name, func(w http.ResponseWriter, _ *http.Request) { w.Header().Set(name, value) }},
		step{"add " + name, func(w http.ResponseWriter, _ *http.Request) { w.Header().Add(name, value) }},
		step{"delete " + name, func(w http.ResponseWriter, _ *http.Request) { w.Header().Del(name) }},
		step{"echo " + name, func(w http.ResponseWriter, _ *http.Request) { w.Header()["X-Echo"] = w.Header()[name] }},
		step{"no sniffing", func(w http.ResponseWriter, _ *http.Request) { w.Header()["Content-Type"] = nil }},
		step{fmt.Sprint("status ", status), func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(status) }},
		step{"flush", func(w http.ResponseWriter, _ *http.Request) { _ = http.NewResponseController(w).Flush() }},
		step{"deadline", func(w http.ResponseWriter, _ *http.Request) {
			_ = http.NewResponseController(w).SetWriteDeadline(time.Now().Add(time.Hour))
		}},
	)
}

// randomSteps makes a handler. Changes to the header and status after the body
// has begun mean nothing to the server, trailers apart. Middleware may notice when
// they are made, which the Handler does not preserve, so they are optional.
func randomSteps(rng *rand.Rand, lateChanges bool) []step {
	var steps []step
	begun := false
	for range rng.IntN(7) {
		s := randomStep(rng)
		sends := strings.HasPrefix(s.name, "write") || s.name == "flush"
		trailer := s.name == "set Digest" || s.name == "set "+http.TrailerPrefix+"Late"
		if !begun || lateChanges || sends || trailer || s.name == "deadline" {
			steps = append(steps, s)
		}
		begun = begun || sends
	}
	if rng.IntN(3) == 0 && (!begun || lateChanges) {
		steps = append(steps, randomEnding(rng))
	}
	return steps
}

// randomEnding returns a handler that does not expect anything to follow it.
func randomEnding(rng *rand.Rand) step {
	text := strings.Repeat("hello ", pick(rng, 10, 1000, 50_000))
	return pick(rng,
		step{"content", func(w http.ResponseWriter, r *http.Request) {
			http.ServeContent(w, r, "", time.Time{}, strings.NewReader(text))
		}},
		step{"not found", http.NotFound},
		step{"redirect", http.RedirectHandler("/b", http.StatusFound).ServeHTTP},
		step{"panic", func(http.ResponseWriter, *http.Request) { panic("boom") }},
	)
}

// A filterWriter sends the body through another writer. It hides Flush.
type filterWriter struct {
	http.ResponseWriter
	body io.Writer
}

func (w filterWriter) Write(p []byte) (int, error) {
	if _, typed := w.Header()["Content-Type"]; !typed {
		w.Header().Set("Content-Type", http.DetectContentType(p))
	}
	return w.body.Write(p)
}

func randomLayer(rng *rand.Rand) layer {
	name, value := randomField(rng)
	around := func(name string, f func(next http.Handler, w http.ResponseWriter, r *http.Request)) layer {
		return layer{name, func(next http.Handler) http.Handler {
			return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { f(next, w, r) })
		}}
	}
	preset := around("preset "+name, func(next http.Handler, w http.ResponseWriter, r *http.Request) {
		w.Header().Add(name, value)
		next.ServeHTTP(w, r)
	})
	return pick(rng, preset, preset,
		around("hook "+name, func(next http.Handler, w http.ResponseWriter, r *http.Request) {
			next.ServeHTTP(hookWriter{ResponseWriter: w, before: sync.OnceFunc(func() { w.Header().Add("X-Hook", w.Header().Get(name)) })}, r)
		}),
		around("gzip", func(next http.Handler, w http.ResponseWriter, r *http.Request) {
			w.Header().Set("Content-Encoding", "gzip")
			z, _ := gzip.NewWriterLevel(w, gzip.BestSpeed)
			defer z.Close()
			next.ServeHTTP(filterWriter{w, z}, r)
		}),
		around("checksum", func(next http.Handler, w http.ResponseWriter, r *http.Request) {
			held := httptest.NewRecorder()
			next.ServeHTTP(held, r)
			maps.Copy(w.Header(), held.Header())
			w.Header().Set("X-Sum", fmt.Sprint(crc32.ChecksumIEEE(held.Body.Bytes())))
			w.WriteHeader(held.Code)
			_, _ = held.Body.WriteTo(w)
		}),
		around("timeout", func(next http.Handler, w http.ResponseWriter, r *http.Request) {
			http.TimeoutHandler(next, time.Hour, "").ServeHTTP(w, r)
		}),
	)
}

// recovering turns a panic into an error page, so that every response is whole.
func recovering(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		defer func() {
			if v := recover(); v != nil {
				http.Error(w, fmt.Sprint(v), http.StatusInternalServerError)
			}
		}()
		next.ServeHTTP(w, r)
	})
}

// seen is everything that a client can tell about a response.
type seen struct {
	Status          int
	Header, Trailer http.Header
	Length          int64
	Size            int
	Sum             uint32
	Failed          bool
}

func observe(client *http.Client, req *http.Request) seen {
	resp, err := client.Do(req)
	if err != nil {
		return seen{Failed: true}
	}
	defer resp.Body.Close()
	body, err := io.ReadAll(resp.Body)
	if err != nil {
		return seen{Failed: true}
	}
	resp.Header.Del("Date")
	return seen{resp.StatusCode, resp.Header, resp.Trailer, resp.ContentLength, len(body), crc32.ChecksumIEEE(body), false}
}

func TestHandlerIsInvisibleToALoneRequest(t *testing.T) {
	eachProtocol(t, func(t *testing.T, http2 bool) {
		mux := http.NewServeMux()
		server := httptest.NewUnstartedServer(mux)
		server.Config.ErrorLog, server.EnableHTTP2 = log.New(io.Discard, "", 0), http2
		server.StartTLS()
		defer server.Close()
		client := server.Client()
		client.CheckRedirect = func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }

		for seed := range uint64(500) {
			rng := rand.New(rand.NewPCG(seed, 0))
			var layers []layer
			for range rng.IntN(4) {
				layers = append(layers, randomLayer(rng))
			}
			steps := randomSteps(rng, len(layers) == 0)
			method := pick(rng, http.MethodGet, http.MethodGet, http.MethodHead)
			field := pick(rng, "Accept: */*", `If-None-Match: "v1"`, "Range: bytes=3-9")

			next := http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
				for _, s := range steps {
					s.f(w, r)
				}
			})
			fetch := func(name string, h http.Handler) seen {
				for _, l := range layers {
					h = l.f(h)
				}
				path := fmt.Sprint("/", seed, "/", name)
				mux.Handle(path, recovering(h))
				return observe(client, request(method, server.URL+path, field, "Accept-Encoding: gzip"))
			}
			handler := &collapse.Handler{Next: next}
			require.Equal(t, fetch("bare", next), fetch("wrapped", handler),
				"seed %d: %s with %s, steps %q, middleware from the inside out %q", seed, method, field, steps, layers)
			require.EqualValues(t, 1, handler.Stats().Flights)
		}
	})
}
