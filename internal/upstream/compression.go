// Package upstream carries a request to one address, once, and says for certain
// whether it was sent. It owns the connections and knows nothing of routes.
package upstream

import "context"

type rawKey struct{}

// WithoutCompression returns a context whose requests neither ask for gzip nor
// unpack it, whatever the base transport would do. A proxy needs that.
func WithoutCompression(ctx context.Context) context.Context {
	return context.WithValue(ctx, rawKey{}, true)
}
