package collapse_test

import (
	"fmt"
	"io"
	"os"
	"path/filepath"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/cachetier/cachetier/collapse"
)

// drain reads c's body in the background, and yields how much of it was right.
func drain(c *call) <-chan int64 {
	body, done := c.response().Body, make(chan int64, 1)
	go func() {
		n, _ := checkPattern(body, make([]byte, 32<<10))
		done <- n
	}()
	synctest.Wait()
	return done
}

func TestStalledReadersAreDropped(t *testing.T) {
	const size = 4 << 20
	for name, opt := range map[string]collapse.Options{
		"forbidden":    {MaxDisk: -1},
		"full":         {MaxDisk: 3 * blockSize, TempDir: t.TempDir()},
		"no directory": {TempDir: filepath.Join(t.TempDir(), "missing")},
	} {
		opt.MaxFlightMemory = 4 * blockSize
		t.Run(name, func(t *testing.T) {
			withRig(t, opt, func(r *rig) {
				calls := r.crowd(4)
				r.fetch(0).stream(size)
				calls[1].read(2 * blockSize)
				start, first, second := time.Now(), drain(calls[2]), drain(calls[3])
				assert.EqualValues(r, 2*size, <-first+<-second)
				assert.Equal(r, 3*time.Second, time.Since(start))
				for _, stalled := range calls[:2] {
					_, err := io.ReadAll(stalled.response().Body)
					assert.ErrorIs(r, err, collapse.ErrStalled)
				}
				assert.EqualValues(r, 2, r.Stats().Dropped)
			})
		})
	}
}

func TestReaderThatHoldsNobodyUpIsKept(t *testing.T) {
	withRig(t, collapse.Options{MaxDisk: -1, MaxFlightMemory: blockSize}, func(r *rig) {
		body, calls := pattern(4*blockSize), r.crowd(2)
		r.fetch(0).stream(int64(len(body)))
		time.Sleep(time.Minute) // both are paused
		calls[0].read(1)
		fast := drain(calls[1])
		for rest := body[1:]; rest != ""; time.Sleep(2 * time.Second) { // slow, but steady
			n := min(len(rest), blockSize/8)
			require.True(r, calls[0].read(n) == rest[:n])
			rest = rest[n:]
		}
		assert.EqualValues(r, len(body), <-fast)
		assert.Zero(r, r.Stats().Dropped)
	})
}

func TestRoomFreedByAnotherFlightIsUsedAtOnce(t *testing.T) {
	const size = 8 * blockSize
	for name, opt := range map[string]collapse.Options{
		"memory": {MaxMemory: size + blockSize, MaxDisk: -1},
		"disk":   {MaxFlightMemory: blockSize, MaxDisk: size, TempDir: t.TempDir()},
	} {
		t.Run(name, func(t *testing.T) {
			withRig(t, opt, func(r *rig) {
				hog, starved := r.crowd(2, "Cookie: a"), r.crowd(2, "Cookie: b")
				r.fetch(0).stream(size)
				<-drain(hog[0])
				r.fetch(1).stream(size)
				fast := drain(starved[0])
				require.Empty(r, fast)
				hog[1].leave()
				assert.Len(r, fast, 1)
				wantBody(pattern(size), starved[1])
			})
		})
	}
}

func TestTemporaryFolderIsTriedAgain(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "late")
	withRig(t, collapse.Options{MaxFlightMemory: blockSize, TempDir: dir}, func(r *rig) {
		calls := r.crowd(2)
		r.fetch(0).stream(1 << 20)
		fast := drain(calls[0])
		require.NoError(r, os.Mkdir(dir, 0o700))
		assert.EqualValues(r, 1<<20, <-fast)
		wantBody(pattern(1<<20), calls[1])
	})
}

func TestFlightThatCannotBeJoinedFreesWhatWasRead(t *testing.T) {
	for name, tc := range map[string]struct {
		opt     collapse.Options
		control string
	}{
		"too old": {collapse.Options{MaxFlightAge: 3 * time.Second, Retries: -1}, fresh},
		"stale":   {collapse.Options{Retries: -1}, "Cache-Control: max-age=3"},
		"silent":  {collapse.Options{}, fresh},
	} {
		t.Run(name, func(t *testing.T) {
			withRig(t, tc.opt, func(r *rig) {
				body, c := pattern(900<<10), r.get()
				f := r.fetch(0).respond(200, tc.control).send(body)
				c.read(len(body))
				assert.EqualValues(r, 8*blockSize, r.Stats().Memory)
				time.Sleep(3 * time.Second)
				synctest.Wait()
				assert.EqualValues(r, blockSize, r.Stats().Memory)
				f.finish("rest")
				wantBody("rest", c)
			})
		})
	}
}

func TestQuietStreamsDoNotStopCollapsing(t *testing.T) {
	const streams = 4
	withRig(t, collapse.Options{MaxMemory: streams * blockSize}, func(r *rig) {
		for i := range streams {
			r.get(fmt.Sprint("Cookie: ", i))
			r.fetch(i).respond(200)
		}
		time.Sleep(time.Minute)
		r.get()
		r.fetch(streams).respond(200, fresh).send("a")
		assert.Equal(r, "a", r.get().read(1))
	})
}

func TestPausedReaderGivesUpScarceMemory(t *testing.T) {
	const size = 8 * blockSize
	withRig(t, collapse.Options{MaxMemory: size + blockSize, TempDir: t.TempDir()}, func(r *rig) {
		calls := r.crowd(2)
		r.fetch(0).stream(size)
		<-drain(calls[0])
		assert.GreaterOrEqual(r, r.Stats().Memory, int64(size))
		time.Sleep(time.Minute)
		assert.LessOrEqual(r, r.Stats().Memory, int64(size/2))
		wantBody(pattern(size), calls[1])
	})
}
