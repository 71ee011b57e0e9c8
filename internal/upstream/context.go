package upstream

import (
	"context"
	"errors"
	"net/http"
	"time"
)

type (
	rawKey     struct{}
	hopNameKey struct{}
)

// WithoutCompression returns a context whose requests neither ask for gzip nor
// unpack it, whatever the base transport would do. A proxy needs that.
func WithoutCompression(ctx context.Context) context.Context {
	return context.WithValue(ctx, rawKey{}, true)
}

// WithHopName returns a context whose requests check a hop's certificate against
// the hop's own name, and not the site's.
func WithHopName(ctx context.Context) context.Context {
	return context.WithValue(ctx, hopNameKey{}, true)
}

// UsesHopName reports whether ctx comes from [WithHopName].
func UsesHopName(ctx context.Context) bool { return ctx.Value(hopNameKey{}) != nil }

var errCanceled = errors.New("net/http: request canceled")

// Abandoned returns why r's caller has given up, or nil if it has not.
func Abandoned(r *http.Request) error {
	ctx := r.Context()
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	// A socket's deadline or http.Client's timer can fire before the context's does.
	if deadline, ok := ctx.Deadline(); ok && !time.Now().Before(deadline) {
		return context.DeadlineExceeded
	}
	select {
	case <-legacyCancel(r):
		return errCanceled
	default:
		return nil
	}
}

func legacyCancel(r *http.Request) <-chan struct{} {
	return r.Cancel //nolint:staticcheck // deprecated, but http.Client.Timeout still uses it
}

// Await waits for a value from c, unless r's caller gives up first.
func Await[T any](r *http.Request, c <-chan T, timeout <-chan time.Time) (value T, ok bool) {
	select {
	case value = <-c:
		return value, true
	case <-timeout:
	case <-r.Context().Done():
	case <-legacyCancel(r):
	}
	return value, false
}
