package hooks

import (
	"context"
	"reflect"
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/cachetier/cachetier/nexthop"
)

// Reflection makes this fail if Trace gains a hook that Add does not know.
func TestAddKeepsEveryHook(t *testing.T) {
	var calls []string
	recording := func(who string) (trace nexthop.Trace) {
		for _, hook := range reflect.ValueOf(&trace).Elem().Fields() {
			hook.Set(reflect.MakeFunc(hook.Type(), func([]reflect.Value) []reflect.Value {
				calls = append(calls, who)
				return nil
			}))
		}
		return trace
	}
	expect := func(trace *nexthop.Trace, want ...string) {
		for field, hook := range reflect.ValueOf(*trace).Fields() {
			calls = nil
			hook.Call([]reflect.Value{reflect.ValueOf(context.Background()), reflect.Zero(hook.Type().In(1))})
			assert.Equal(t, want, calls, field.Name)
		}
	}
	own := recording("own")
	transport := &nexthop.Transport{Trace: &own}
	Add(transport, nexthop.Trace{})
	Add(transport, recording("added"))
	expect(transport.Trace, "added", "own")
	expect(&own, "own")
}
