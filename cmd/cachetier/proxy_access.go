package main

import (
	"context"
	"errors"
	"io"
	"log/slog"
	"net/http"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cachetier/cachetier/collapse"
	"github.com/cachetier/cachetier/internal/urltext"
	"github.com/cachetier/cachetier/nexthop"
	httpproxy "github.com/cachetier/cachetier/proxy"
)

// openAccessLog sets p.access, if there is to be one, and returns what closes it.
func (p *proxy) openAccessLog(stdout io.Writer) (closeLog func(), err error) {
	if p.accessLogPath == "" {
		return func() {}, nil
	}
	w, file := stdout, &logFile{path: p.accessLogPath}
	if p.accessLogPath != "-" {
		if err := file.reopen(); err != nil {
			return nil, err
		}
		w, p.reloads = file, append(p.reloads, file.reopen)
	}
	queue := newLogQueue(w, &p.stats.droppedLogLines)
	p.access = p.newLogHandler(queue, slog.LevelInfo)
	return func() {
		queue.close()
		file.current.Load().Close()
	}, nil
}

// A logFile can be opened anew, after it has been moved aside.
type logFile struct {
	path    string
	current atomic.Pointer[os.File]
}

func (f *logFile) reopen() error {
	if old := f.current.Load(); old != nil {
		if info, err := old.Stat(); err == nil && !info.Mode().IsRegular() {
			return nil // opening a pipe waits for a reader
		}
	}
	file, err := os.OpenFile(f.path, os.O_WRONLY|os.O_APPEND|os.O_CREATE, 0o640)
	if err != nil {
		return err
	}
	f.current.Swap(file).Close() // the first is nil, which Close allows
	return nil
}

func (f *logFile) Write(p []byte) (int, error) {
	n, err := f.current.Load().Write(p)
	if n == 0 && errors.Is(err, os.ErrClosed) { // reopen came between
		return f.current.Load().Write(p)
	}
	return n, err
}

// attempts are those made for one request. A collapsed fetch may add to them
// after the request has ended.
type attempts struct {
	mu      sync.Mutex
	count   int
	lastHop string
}

type attemptsKey struct{}

// noteAttempt counts an attempt for the access log, if there is one.
func noteAttempt(ctx context.Context, hop string) {
	if a, ok := ctx.Value(attemptsKey{}).(*attempts); ok {
		a.mu.Lock()
		defer a.mu.Unlock()
		a.count, a.lastHop = a.count+1, hop
	}
}

// withAttempts gives each request somewhere to count, if the access log is on.
func (p *proxy) withAttempts(next http.Handler) http.Handler {
	if p.access == nil {
		return next
	}
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		next.ServeHTTP(w, r.WithContext(context.WithValue(r.Context(), attemptsKey{}, new(attempts))))
	})
}

// logAccess leaves out the query and the URL's user, which often hold a credential.
func (p *proxy) logAccess(r *http.Request, result httpproxy.Result) {
	a := r.Context().Value(attemptsKey{}).(*attempts)
	a.mu.Lock()
	count, hop := a.count, a.lastHop
	a.mu.Unlock()
	if served, ok := nexthop.HopOf(result.Response); ok {
		hop = served.String()
	}
	record := slog.NewRecord(time.Now(), slog.LevelInfo, "request", 0)
	record.AddAttrs(
		slog.String("client", r.RemoteAddr), slog.String("method", r.Method),
		slog.String("host", r.Host), slog.String("path", urltext.RawPath(r.URL)),
		slog.Int("status", result.Status), slog.Int64("received", result.Received), slog.Int64("sent", result.Sent),
		slog.Duration("elapsed", result.Elapsed), slog.String("hop", hop), slog.Int("attempts", count),
		slog.Bool("shared", result.Response != nil && collapse.Shared(result.Response)),
	)
	if result.Err != nil {
		record.AddAttrs(slog.String("error", result.Err.Error()))
	}
	_ = p.access.Handle(r.Context(), record) // the queue never fails
}
