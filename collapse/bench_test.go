package collapse_test

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"runtime/debug"
	"runtime/metrics"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/cachetier/cachetier/collapse"
)

// BenchmarkWaiters has 10,000 requests wait for one object from a loopback
// origin, and reports how many fetches they cost.
func BenchmarkWaiters(b *testing.B) {
	const waiters, size = 10_000, 4 << 10
	var fetches atomic.Int64
	for b.Loop() {
		rt, release, stop := heldOrigin(size, &fetches)
		var wg sync.WaitGroup
		for range waiters {
			wg.Go(func() { readWhole(b, rt, size, 1<<10, nil) })
		}
		awaitWaiting(b, rt.Stats, waiters)
		release()
		wg.Wait()
		stop()
	}
	b.ReportMetric(float64(fetches.Load())/float64(b.N), "fetches/op")
}

// BenchmarkHugeBody sends 1 GiB from a loopback origin to 100 readers, which
// check every byte. One reads nothing until another is halfway. It reports the
// most memory that the whole process held, and the largest temporary file.
func BenchmarkHugeBody(b *testing.B) {
	const readers, size = 100, 1 << 30
	var fetches atomic.Int64
	var peakMemory, peakDisk int64
	debug.FreeOSMemory()
	for b.Loop() {
		rt, release, stop := heldOrigin(size, &fetches)
		halfway := make(chan struct{})
		resume := sync.OnceFunc(func() { close(halfway) })
		var done atomic.Int32
		for i := range readers {
			go func() {
				defer done.Add(1)
				defer resume()
				readWhole(b, rt, size, 32<<10, func(offset int64) {
					if i == 0 {
						<-halfway
					} else if offset >= size/2 {
						resume()
					}
				})
			}()
		}
		awaitWaiting(b, rt.Stats, readers)
		release()
		for ; done.Load() < readers; time.Sleep(5 * time.Millisecond) {
			peakMemory, peakDisk = max(peakMemory, processMemory()), max(peakDisk, rt.Stats().Disk)
		}
		stop()
	}
	b.ReportMetric(float64(peakMemory)/(1<<20), "peak-memory-MiB")
	b.ReportMetric(float64(peakDisk)/(1<<20), "peak-disk-MiB")
	b.ReportMetric(float64(fetches.Load())/float64(b.N), "fetches/op")
}

// heldOrigin starts an origin that answers with a pattern once released, and
// returns a default Transport that sends everything to it.
func heldOrigin(size int64, fetches *atomic.Int64) (rt *collapse.Transport, release, stop func()) {
	released := make(chan struct{})
	origin := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		fetches.Add(1)
		<-released
		w.Header().Set("Cache-Control", "max-age=60")
		w.Header().Set("Content-Length", strconv.FormatInt(size, 10))
		_, _ = io.Copy(w, newPatternReader(size))
	}))
	base := roundTripFunc(func(req *http.Request) (*http.Response, error) {
		req = req.Clone(req.Context())
		req.URL.Host = origin.Listener.Addr().String()
		return origin.Client().Transport.RoundTrip(req)
	})
	return &collapse.Transport{Base: base}, func() { close(released) }, origin.Close
}

// readWhole checks that a pattern arrives whole. It calls progress, if not nil,
// before each read.
func readWhole(b *testing.B, rt http.RoundTripper, size int64, bufSize int, progress func(offset int64)) {
	resp, err := rt.RoundTrip(get())
	if err != nil {
		b.Error(err)
		return
	}
	defer resp.Body.Close()
	var offset int64
	got, err := checkPattern(readFunc(func(p []byte) (int, error) {
		if progress != nil {
			progress(offset)
		}
		n, err := resp.Body.Read(p)
		offset += int64(n)
		return n, err
	}), make([]byte, bufSize))
	if got != size || err != nil {
		b.Errorf("read %d of %d bytes: %v", got, size, err)
	}
}

// processMemory returns the bytes that the Go runtime holds from the system.
func processMemory() int64 {
	s := []metrics.Sample{{Name: "/memory/classes/total:bytes"}, {Name: "/memory/classes/heap/released:bytes"}}
	metrics.Read(s)
	return int64(s[0].Value.Uint64() - s[1].Value.Uint64())
}

// BenchmarkLone sends requests that have no company over loopback, in turns
// through a bare transport and a collapsing one, so that both meet the same
// noise. It reports the collapsing one's throughput as a share of the other's.
func BenchmarkLone(b *testing.B) {
	for _, clients := range []int{1, 8} {
		for _, size := range []int{1 << 10, 64 << 10, 256 << 10, 1 << 20, 16 << 20} {
			b.Run(fmt.Sprintf("clients=%d/size=%dKiB", clients, size>>10), func(b *testing.B) {
				benchmarkLone(b, clients, size)
			})
		}
	}
}

func benchmarkLone(b *testing.B, clients, size int) {
	body := make([]byte, size)
	origin := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Cache-Control", "max-age=60")
		w.Header().Set("Content-Type", "application/octet-stream")
		w.Header().Set("Content-Length", strconv.Itoa(size))
		_, _ = w.Write(body)
	}))
	defer origin.Close()
	bare := &http.Transport{MaxIdleConnsPerHost: clients}
	defer bare.CloseIdleConnections()
	collapsing := &collapse.Transport{Base: bare}
	transports := [2]http.RoundTripper{bare, collapsing}

	perTurn := max(1, min(100, (4<<20)/size))
	buffers := make([][32 << 10]byte, clients)
	var spent [2]time.Duration
	turns := 0
	for ; b.Loop(); turns++ {
		for _, i := range [2]int{turns % 2, 1 - turns%2} {
			start := time.Now()
			var wg sync.WaitGroup
			for c := range clients {
				wg.Go(func() { fetchMany(b, transports[i], origin.URL+"/"+strconv.Itoa(c), perTurn, buffers[c][:]) })
			}
			wg.Wait()
			spent[i] += time.Since(start)
		}
	}
	if s := collapsing.Stats(); s.Flights != s.Requests {
		b.Fatalf("not every request led a flight: %+v", s)
	}
	requests := float64(turns * perTurn * clients)
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(float64(spent[0].Microseconds())/requests, "bare-µs/req")
	b.ReportMetric(float64(spent[1].Microseconds())/requests, "collapse-µs/req")
	b.ReportMetric(100*spent[0].Seconds()/spent[1].Seconds(), "%-of-bare")
}

// fetchMany gives each request a context that can be canceled, as a server does.
func fetchMany(b *testing.B, rt http.RoundTripper, url string, n int, buf []byte) {
	client := &http.Client{Transport: rt}
	for range n {
		ctx, cancel := context.WithCancel(context.Background())
		req, _ := http.NewRequestWithContext(ctx, http.MethodGet, url, nil)
		resp, err := client.Do(req)
		if err == nil {
			_, err = io.CopyBuffer(struct{ io.Writer }{io.Discard}, resp.Body, buf)
			resp.Body.Close()
		}
		cancel()
		if err != nil {
			b.Error(err)
			return
		}
	}
}
