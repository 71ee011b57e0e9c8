package collapse

import (
	"context"
	"net/http"
	"net/http/httptrace"
	"reflect"
	"sync"
	"time"
)

// A gate guards what a fetch borrows from its leader: trace hooks and, in a
// Handler, the ResponseWriter. It is closed when the leader leaves.
type gate struct {
	mu     sync.RWMutex
	closed bool
}

// do calls f unless the gate is closed.
func (g *gate) do(f func()) {
	g.mu.RLock()
	defer g.mu.RUnlock()
	if !g.closed {
		f()
	}
}

// close waits for the calls in progress and prevents any more.
func (g *gate) close() {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.closed = true
}

// guard returns a copy of trace whose hooks go through the gate. It uses
// reflection, as httptrace does to compose hooks, so that none added to Go
// later can be missed.
func (g *gate) guard(trace *httptrace.ClientTrace) *httptrace.ClientTrace {
	guarded := new(httptrace.ClientTrace)
	from, to := reflect.ValueOf(trace).Elem(), reflect.ValueOf(guarded).Elem()
	for i := range from.NumField() {
		hook := from.Field(i)
		if hook.Kind() != reflect.Func || hook.IsNil() || !to.Field(i).CanSet() {
			continue
		}
		to.Field(i).Set(reflect.MakeFunc(hook.Type(), func(in []reflect.Value) (out []reflect.Value) {
			g.do(func() { out = hook.Call(in) })
			for len(out) < hook.Type().NumOut() {
				out = append(out, reflect.Zero(hook.Type().Out(len(out))))
			}
			return out
		}))
	}
	return guarded
}

// insideKey marks the context of a group's own fetches. A request that comes
// back to the group with it could end up waiting for itself.
type insideKey struct{ group *group }

// A fetchContext has a leader's values without its lifetime.
type fetchContext struct {
	leader context.Context
	trace  context.Context // holds only the guarded hooks; may be nil
	group  *group
}

func detach(leader context.Context, g *group, hooks *gate) fetchContext {
	c := fetchContext{leader: leader, group: g}
	if trace := httptrace.ContextClientTrace(leader); trace != nil {
		// Added to leader itself, the guarded hooks would be composed with
		// the bare ones and not replace them.
		c.trace = httptrace.WithClientTrace(context.Background(), hooks.guard(trace))
	}
	return c
}

func (*fetchContext) Deadline() (time.Time, bool) { return time.Time{}, false }
func (*fetchContext) Done() <-chan struct{}       { return nil }
func (*fetchContext) Err() error                  { return nil }

func (c *fetchContext) Value(key any) any {
	if key == (insideKey{c.group}) {
		return true
	}
	if c.trace != nil {
		if v := c.trace.Value(key); v != nil {
			return v
		}
	}
	return c.leader.Value(key)
}

// sharedKey marks a response as shared. It names the response, so the mark
// does not pass to a later request that reuses the context.
type sharedKey struct{ resp *http.Response }

// Shared reports whether resp, from a [Transport], was fetched for another
// request. It is false for the leader's response, whether or not anyone
// followed. It needs the very Response that the Transport returned, which is
// what [http.Client] and ReverseProxy's ModifyResponse pass on.
func Shared(resp *http.Response) bool {
	return resp != nil && resp.Request != nil && resp.Request.Context().Value(sharedKey{resp}) != nil
}

// A responseContext is the context of a response's Request. It is the caller's
// own, plus the values that were added during the fetch. The leader's values
// do not show through.
type responseContext struct {
	context.Context
	owner *waiter // settled with a response
}

func (c *responseContext) Value(key any) any {
	w, f := c.owner, c.owner.answer
	if key == (sharedKey{&w.resp}) && (w.led != f || Shared(f.body.source)) {
		return true
	}
	if v := f.resp.Request.Context().Value(key); v != nil && added(f.req.Context().Value(key), v) {
		return v
	}
	return c.Context.Value(key)
}

// added reports whether a context value, which is not nil, is surely not the one it was before.
func added(before, after any) bool {
	if _, ok := after.(context.Context); ok {
		return false // package context finds a canceler this way; keep the caller's
	}
	return before == nil || reflect.ValueOf(after).Comparable() && after != before
}
