package collapse_test

import (
	"cmp"
	"context"
	"errors"
	"io"
	"math/rand/v2"
	"net/http"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/cachetier/cachetier/collapse"
)

// A dice is a seeded source that goroutines can share.
type dice struct {
	mu  sync.Mutex
	rng *rand.Rand
}

func roll[T any](d *dice, from ...T) T {
	d.mu.Lock()
	defer d.mu.Unlock()
	return pick(d.rng, from...)
}

func pause(ctx context.Context, d time.Duration) error {
	select {
	case <-time.After(d):
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

// Fetches are slow, fail and hang at random, while clients come, pause and go.
// Each client must get its own variant or an error, and nothing may be left held.
func TestUnrulyOriginAndClients(t *testing.T) {
	const size = 5*blockSize + 1
	dir := t.TempDir()
	for seed := range uint64(100) {
		synctest.Test(t, func(t *testing.T) {
			d := &dice{rng: rand.New(rand.NewPCG(seed, 0))}
			delay := func() time.Duration { return roll(d, 0, 0, 0, time.Second, patience, 4*time.Second, time.Hour) }
			transport := &collapse.Transport{Options: collapse.Options{
				MaxFlightMemory: roll[int64](d, 0, blockSize), MaxMemory: roll[int64](d, 0, 4*blockSize),
				MaxDisk: roll[int64](d, -1, 0, 2*blockSize), TempDir: dir, FailOnTimeout: roll(d, false, false, true),
			}}
			transport.Base = roundTripFunc(func(req *http.Request) (*http.Response, error) {
				if err := errors.Join(pause(req.Context(), delay()), roll(d, nil, nil, nil, io.EOF)); err != nil {
					return nil, err
				}
				gap := readFunc(func([]byte) (int, error) { return 0, cmp.Or(pause(req.Context(), delay()), io.EOF) })
				source := newPatternReader(size)
				return &http.Response{
					StatusCode: roll(d, 200, 200, 503, 429), ContentLength: -1,
					Header: header(roll(d, fresh, fresh, "Cache-Control: private"), "Vary: X-A", "X-A: "+req.Header.Get("X-A")),
					Body:   io.NopCloser(io.MultiReader(io.LimitReader(source, size/2), gap, source)),
				}, nil
			})
			var wg sync.WaitGroup
			for range 12 {
				time.Sleep(roll(d, 0, 0, time.Second))
				wg.Go(func() {
					ctx, cancel := context.WithTimeout(t.Context(), roll(d, 2*time.Second, time.Minute, time.Minute))
					defer cancel()
					method, variant := roll(d, "GET", "GET", "GET", "HEAD"), roll(d, "1", "1", "2")
					resp, err := transport.RoundTrip(request(method, objectURL, "X-A: "+variant).WithContext(ctx))
					if err != nil {
						return
					}
					defer resp.Body.Close()
					assert.Equal(t, variant, resp.Header.Get("X-A"), "seed %d", seed)
					_ = pause(ctx, delay()) // the read sees the same error
					n, err := checkPattern(resp.Body, make([]byte, 32<<10))
					cut := errors.Is(err, collapse.ErrStalled) || errors.Is(err, context.DeadlineExceeded)
					assert.True(t, cut || err == nil && (n == size || method == "HEAD"), "seed %d: %d bytes, %v", seed, n, err)
				})
			}
			wg.Wait()
			synctest.Wait()
			assertIdle(t, transport.Stats())
		})
	}
}
