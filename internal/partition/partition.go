// Package partition lets middleware that rewrites requests keep apart those that
// it has made to look alike, so that they share no fetch.
package partition

import (
	"context"
	"fmt"
)

type key struct{}

// With returns a context whose requests are in the partition that name gives,
// within any that ctx has. Name is asked only if something would share a fetch.
func With(ctx context.Context, name fmt.Stringer) context.Context {
	if outer, ok := ctx.Value(key{}).(fmt.Stringer); ok {
		name = nested{outer, name}
	}
	return context.WithValue(ctx, key{}, name)
}

// Of returns the name of ctx's partition, or "" if it has none.
func Of(ctx context.Context) string {
	if name, ok := ctx.Value(key{}).(fmt.Stringer); ok {
		return name.String()
	}
	return ""
}

type nested struct{ outer, inner fmt.Stringer }

func (n nested) String() string { return fmt.Sprintf("%q%q", n.outer, n.inner) }
