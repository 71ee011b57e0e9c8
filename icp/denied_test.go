package icp

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
)

func TestPeerThatDeniesIsSuspended(t *testing.T) {
	strict, choosy := sibling(1), sibling(2)
	for name, resume := range map[string]func(*bench){
		"in time":   func(*bench) { time.Sleep(suspension) },
		"by reload": func(b *bench) { b.setRoster(newRoster([]Peer{strict, choosy})) },
	} {
		t.Run(name, func(t *testing.T) {
			onBench(t, Options{Peers: []Peer{strict, choosy}}, func(t *testing.T, b *bench) {
				deniesFrom := func(first, i int) Opcode {
					if i < first {
						return Miss
					}
					return Denied
				}
				for i := range 100 {
					b.query().reply(strict, deniesFrom(4, i)).reply(choosy, deniesFrom(5, i)).want(Result{}, 0)
					assert.Len(t, b.targets, 2)
				}
				b.query().reply(choosy, Miss).want(Result{}, 0)
				assert.Equal(t, []target{{addr: choosy.icpAddr(), ttl: 1, peers: []int{1}}}, b.targets)
				assert.Empty(t, b.open)
				assert.Equal(t, Stats{Queries: 101, Suspensions: 1}, b.stats.snapshot())

				resume(b)
				b.query().reply(strict, Hit).want(Result{Hit: &strict}, 0)
			})
		})
	}
}

func TestNoQueryWhileEveryPeerIsSuspended(t *testing.T) {
	tr, _ := newTier(t, Options{}, newNeighbor(t, "parent", Denied, 200))
	for range 110 {
		assert.Equal(t, "base", servedBy(t, tr))
	}
	assert.Equal(t, Stats{Queries: 100, Suspensions: 1, Skipped: 10}, tr.Node.Stats())
}
