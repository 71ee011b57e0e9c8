package collapse_test

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"runtime"
	"sync"
	"testing"
	"testing/synctest"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/cachetier/cachetier/collapse"
)

var patternWindow = []byte(pattern(blockSize + 251))

// A patternReader yields pattern(size) without holding it.
type patternReader struct{ offset, size int64 }

func newPatternReader(size int64) *patternReader { return &patternReader{size: size} }

func (r *patternReader) Read(p []byte) (int, error) {
	if r.offset == r.size {
		return 0, io.EOF
	}
	n := copy(p, patternWindow[r.offset%251:][:min(r.size-r.offset, blockSize)])
	r.offset += int64(n)
	return n, nil
}

// checkPattern reads r to its end through buf, and returns how much was right.
func checkPattern(r io.Reader, buf []byte) (offset int64, err error) {
	for err == nil {
		var n int
		n, err = r.Read(buf)
		if !bytes.Equal(buf[:n], patternWindow[offset%251:][:n]) {
			return offset, fmt.Errorf("wrong bytes after %d", offset)
		}
		offset += int64(n)
	}
	if errors.Is(err, io.EOF) {
		err = nil
	}
	return offset, err
}

// stream answers with a pattern that is there as fast as it is read.
func (f *fetch) stream(size int64) *patternReader {
	source := newPatternReader(size)
	f.run(func() (*http.Response, error) {
		return &http.Response{StatusCode: http.StatusOK, Body: io.NopCloser(source)}, nil
	})
	return source
}

func TestLoneReaderGetsBackPressure(t *testing.T) {
	withRig(t, collapse.Options{}, func(r *rig) {
		c := r.get()
		source := r.fetch(0).stream(1 << 40)
		assert.LessOrEqual(r, source.offset, int64(2*blockSize))
		c.read(1 << 20)
		assert.LessOrEqual(r, r.Stats().Memory, int64(1<<20))
		c.read(1<<20 + 1)
		assert.EqualValues(r, 2<<20+1, source.offset)
		assert.Zero(r, r.Stats().Memory)
	})
}

func TestMemoryIsCappedAcrossFlights(t *testing.T) {
	const limit, flights = 6 * blockSize, 3
	withRig(t, collapse.Options{MaxMemory: limit, TempDir: t.TempDir()}, func(r *rig) {
		body := pattern(2 << 20)
		var slow []*call
		for i := range flights {
			calls := r.crowd(2, fmt.Sprint("Cookie: ", i))
			r.fetch(i).stream(int64(len(body)))
			wantBody(body, calls[0])
			slow = append(slow, calls[1])
			assert.LessOrEqual(r, r.Stats().Memory, int64(limit+i*blockSize))
		}
		before := r.Stats().Memory
		lone := r.get()
		r.fetch(flights).stream(int64(len(body)))
		assert.Equal(r, before, r.Stats().Memory)
		wantBody(body, append(slow, lone)...)
	})
}

func TestWithoutDiskTheSlowestSetsThePace(t *testing.T) {
	for name, opt := range map[string]collapse.Options{
		"forbidden":    {MaxDisk: -1},
		"full":         {MaxDisk: 3 * blockSize, TempDir: t.TempDir()},
		"no directory": {TempDir: filepath.Join(t.TempDir(), "missing")},
	} {
		opt.MaxFlightMemory = 2 * blockSize
		t.Run(name, func(t *testing.T) {
			withRig(t, opt, func(r *rig) {
				body, calls := pattern(2<<20), r.crowd(2)
				source := r.fetch(0).stream(int64(len(body)))
				fast, got := calls[0].response(), make(chan []byte)
				go func() {
					b, _ := io.ReadAll(fast.Body)
					got <- b
				}()
				synctest.Wait()
				assert.Equal(r, max(opt.MaxDisk, 0), r.Stats().Disk)
				assert.Equal(r, opt.MaxFlightMemory+r.Stats().Disk, source.offset)
				wantBody(body, calls[1])
				assert.True(r, string(<-got) == body)
			})
		})
	}
}

func TestFileGrowsWithTheLagAndIsRemoved(t *testing.T) {
	dir := t.TempDir()
	files := func() int {
		entries, err := os.ReadDir(dir)
		require.NoError(t, err)
		return len(entries)
	}
	withRig(t, collapse.Options{MaxFlightMemory: blockSize, TempDir: dir}, func(r *rig) {
		const lag = 4 * blockSize
		body, calls := pattern(40*blockSize), r.crowd(2)
		r.fetch(0).stream(1 << 40)
		calls[0].read(lag)
		for ; body != ""; body = body[blockSize:] {
			calls[0].read(blockSize)
			require.True(r, calls[1].read(blockSize) == body[:blockSize])
		}
		assert.EqualValues(r, lag+blockSize, r.Stats().Disk)
		if runtime.GOOS != "windows" {
			assert.Zero(r, files(), "an open file should have no name")
		}
		calls[1].leave()
		assert.Zero(r, r.Stats().Disk)
		assert.Zero(r, files())
	})
}

// Readers start, read and leave in whatever order the scheduler picks.
func TestEveryReaderGetsItsBytes(t *testing.T) {
	dir := t.TempDir()
	rapid.Check(t, func(rt *rapid.T) {
		blocks := func(name string) int64 { return blockSize * rapid.Int64Range(-1, 4).Draw(rt, name) }
		size := rapid.Int64Range(0, 8).Draw(rt, "blocks")*blockSize + rapid.Int64Range(0, 2).Draw(rt, "extra")
		stops := rapid.SliceOfN(rapid.Int64Range(0, 2*size+1), 1, 6).Draw(rt, "stops")
		bufSize := rapid.IntRange(3000, blockSize).Draw(rt, "buffer")
		transport := &collapse.Transport{
			Base: roundTripFunc(func(*http.Request) (*http.Response, error) {
				runtime.Gosched()
				return &http.Response{StatusCode: http.StatusOK, Body: io.NopCloser(newPatternReader(size))}, nil
			}),
			Options: collapse.Options{
				MaxLoneMemory: blocks("lone"), MaxFlightMemory: blocks("flight"),
				MaxMemory: blocks("memory"), MaxDisk: blocks("disk"), TempDir: dir,
			},
		}
		got, errs := make([]int64, len(stops)), make([]error, len(stops))
		synctest.Test(t, func(*testing.T) {
			var wg sync.WaitGroup
			for i, stop := range stops {
				wg.Go(func() { got[i], errs[i] = readUpTo(transport, stop, make([]byte, bufSize)) })
			}
			wg.Wait()
		})
		require.NoError(rt, errors.Join(errs...))
		for i, stop := range stops {
			assert.Equal(rt, min(stop, size), got[i])
		}
		assertIdle(rt, transport.Stats())
	})
}

func readUpTo(rt http.RoundTripper, limit int64, buf []byte) (int64, error) {
	resp, err := rt.RoundTrip(get())
	if err != nil {
		return 0, err
	}
	defer resp.Body.Close()
	return checkPattern(io.LimitReader(resp.Body, limit), buf)
}
