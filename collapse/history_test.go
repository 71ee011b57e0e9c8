package collapse

import (
	"strconv"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
)

func TestRefusalsAreBounded(t *testing.T) {
	for _, lifetime := range []time.Duration{time.Second, 1000 * time.Hour} {
		var r refusals
		var now time.Time
		var last key
		for i := range 3 * maxRefusals {
			now, last = now.Add(time.Millisecond), key{name: strconv.Itoa(i)}
			r.add(last, refusal{until: now.Add(lifetime)}, now)
		}
		assert.LessOrEqual(t, len(r.entries), maxRefusals)
		_, found := r.find(last, now)
		assert.True(t, found)
	}
}
