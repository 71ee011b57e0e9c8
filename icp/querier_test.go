package icp

import (
	"context"
	"errors"
	"net"
	"net/netip"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// A bench is a querier with no socket, so that it can run on a fake clock.
type bench struct {
	*querier
	t       *testing.T
	latest  message
	targets []target // of the latest query
	broken  netip.AddrPort
}

func sibling(n byte) Peer {
	return Peer{IP: netip.AddrFrom4([4]byte{192, 0, 2, n}), HTTPPort: 80, ICPPort: 3130}
}

func parent(n byte) Peer {
	p := sibling(n)
	p.Parent = true
	return p
}

func onBench(t *testing.T, opts Options, test func(*testing.T, *bench)) {
	synctest.Test(t, func(t *testing.T) {
		b, opts := &bench{t: t}, opts.withDefaults()
		b.querier = newQuerier(&opts, new(counters), func(datagram []byte, to target) error {
			if to.addr == b.broken {
				return errors.New("no route")
			}
			b.latest, _ = decode(datagram)
			b.targets = append(b.targets, to)
			return nil
		})
		b.setRoster(newRoster(opts.Peers))
		defer b.close()
		test(t, b)
	})
}

// A call is a query under way.
type call struct {
	bench   *bench
	sent    message
	started time.Time
	outcome <-chan outcome[Result]
}

func (b *bench) start(ctx context.Context) call {
	b.targets = nil
	c := call{bench: b, started: time.Now(), outcome: async(func() (Result, error) { return b.ask(ctx, testURL) })}
	synctest.Wait()
	c.sent = b.latest
	return c
}

func (b *bench) query() call { return b.start(context.Background()) }

func (c call) reply(from Peer, op Opcode) call {
	c.bench.receive(c.sent.as(op), from.icpAddr())
	return c
}

// want checks the result, and how long after its start the call returned.
func (c call) want(want Result, after time.Duration) {
	c.bench.t.Helper()
	assert.Equal(c.bench.t, outcome[Result]{value: want}, <-c.outcome)
	assert.Equal(c.bench.t, after, time.Since(c.started))
}

func TestFirstHitWins(t *testing.T) {
	a, c, silent := sibling(1), parent(2), parent(3)
	for _, op := range []Opcode{Hit, HitObj} {
		onBench(t, Options{Peers: []Peer{c, a, silent}}, func(t *testing.T, b *bench) {
			q := b.query()
			assert.Len(t, b.targets, 3, "all are asked before any replies")
			q.reply(a, op).reply(c, Hit).want(Result{Hit: &a}, 0)
			assert.Equal(t, Stats{Queries: 1, Hits: 1}, b.stats.snapshot())
		})
	}
}

func TestParentsTakeTurns(t *testing.T) {
	s, p1, p2 := sibling(1), parent(2), parent(3)
	onBench(t, Options{Peers: []Peer{p1, s, p2}}, func(_ *testing.T, b *bench) {
		for _, want := range [][]Peer{{p1, p2}, {p2, p1}, {p1, p2}} {
			b.query().reply(p2, Miss).reply(p1, Miss).reply(s, Miss).want(Result{Parents: want}, 0)
			b.query().reply(s, Hit).want(Result{Hit: &s}, 0) // takes no turn
		}
		for _, op := range []Opcode{Denied, MissNoFetch, Err} {
			b.query().reply(p1, op).reply(p2, Miss).reply(s, Miss).want(Result{Parents: []Peer{p2}}, 0)
		}
	})
}

func TestTimeout(t *testing.T) {
	p, silent := parent(1), parent(2)
	for set, want := range map[time.Duration]time.Duration{0: 2 * time.Second, time.Millisecond: time.Millisecond} {
		onBench(t, Options{Peers: []Peer{silent, p}, Timeout: set}, func(t *testing.T, b *bench) {
			q := b.query().reply(p, Miss)
			q.want(Result{Parents: []Peer{p}, TimedOut: true}, want)
			q.reply(silent, Hit)
			assert.Equal(t, Stats{Queries: 1, Timeouts: 1, Unexpected: 1}, b.stats.snapshot())
			assert.Empty(t, b.open)
		})
	}
}

func TestDeadPeerCostsNothingAndRevives(t *testing.T) {
	live, flaky := sibling(1), sibling(2)
	onBench(t, Options{Peers: []Peer{live, flaky}}, func(t *testing.T, b *bench) {
		for range 20 {
			assert.Empty(t, b.dead())
			b.query().reply(live, Miss).want(Result{TimedOut: true}, 2*time.Second)
		}
		assert.Equal(t, []Peer{flaky}, b.dead())

		q := b.query().reply(live, Miss)
		q.want(Result{}, 0)
		assert.Len(t, b.targets, 2, "it is still asked")

		time.Sleep(time.Second)
		q.reply(flaky, Miss)
		assert.Empty(t, b.dead())
		b.query().reply(live, Miss).reply(flaky, Hit).want(Result{Hit: &flaky}, 0)
	})
}

func TestSilenceCountsAfterTheCallerLeft(t *testing.T) {
	live, silent := sibling(1), sibling(2)
	onBench(t, Options{Peers: []Peer{live, silent}, DeadAfter: 1}, func(t *testing.T, b *bench) {
		b.query().reply(live, Hit).want(Result{Hit: &live}, 0)
		time.Sleep(3 * time.Second)
		assert.Equal(t, []Peer{silent}, b.dead())
		assert.Zero(t, b.stats.snapshot().Timeouts)
	})
}

func TestOldSilenceDoesNotKill(t *testing.T) {
	p := sibling(1)
	onBench(t, Options{Peers: []Peer{p}, DeadAfter: 1}, func(t *testing.T, b *bench) {
		lost := b.query()
		b.query().reply(p, Miss).want(Result{}, 0)
		lost.want(Result{TimedOut: true}, 2*time.Second)
		assert.Empty(t, b.dead())
	})
}

func TestDeadPeerDoesNotFillTheCap(t *testing.T) {
	p := sibling(1)
	onBench(t, Options{Peers: []Peer{p}, DeadAfter: 1, MaxPending: 3}, func(t *testing.T, b *bench) {
		b.query().want(Result{TimedOut: true}, 2*time.Second)
		oldest := b.query()
		oldest.want(Result{}, 0)
		for range 100 {
			b.query().want(Result{}, 0)
		}
		assert.Len(t, b.open, 3)
		oldest.reply(p, Miss)
		assert.Empty(t, b.dead())
	})
}

func TestMaxPending(t *testing.T) {
	p := sibling(1)
	onBench(t, Options{Peers: []Peer{p}}, func(t *testing.T, b *bench) {
		first := b.query()
		for range 4095 {
			b.query()
		}
		assert.ErrorIs(t, (<-b.query().outcome).err, ErrBusy)
		assert.Equal(t, Stats{Queries: 4096, Pending: 4096, Busy: 1}, b.stats.snapshot())

		first.reply(p, Miss).want(Result{}, 0)
		b.query().reply(p, Hit).want(Result{Hit: &p}, 0)
	})
}

func TestCallerGivesUp(t *testing.T) {
	onBench(t, Options{Peers: []Peer{sibling(1)}}, func(t *testing.T, b *bench) {
		cause := errors.New("gone")
		ctx, cancel := context.WithCancelCause(t.Context())
		q := b.start(ctx)
		cancel(cause)
		assert.Equal(t, cause, (<-q.outcome).err)
		assert.Equal(t, cause, (<-b.start(ctx).outcome).err)
		assert.Zero(t, time.Since(q.started))
		assert.Equal(t, Stats{Queries: 1}, b.stats.snapshot())
	})
}

func TestCloseFailsQueries(t *testing.T) {
	onBench(t, Options{Peers: []Peer{sibling(1)}}, func(t *testing.T, b *bench) {
		q := b.query()
		b.close()
		assert.ErrorIs(t, (<-q.outcome).err, net.ErrClosed)
		assert.ErrorIs(t, (<-b.query().outcome).err, net.ErrClosed)
	})
}

func TestUnsentQueryIsNotAwaited(t *testing.T) {
	p, cutOff := parent(1), parent(2)
	onBench(t, Options{Peers: []Peer{cutOff, p}}, func(t *testing.T, b *bench) {
		b.broken = cutOff.icpAddr()
		b.query().reply(p, Miss).want(Result{Parents: []Peer{p}}, 0)
		assert.Equal(t, Stats{Queries: 1, SendErrors: 1}, b.stats.snapshot())
	})
}

func TestNewRoster(t *testing.T) {
	dead, old, added := sibling(1), sibling(2), sibling(3)
	onBench(t, Options{Peers: []Peer{dead, old}, DeadAfter: 1}, func(t *testing.T, b *bench) {
		b.query().reply(old, Miss).want(Result{TimedOut: true}, 2*time.Second)
		underWay := b.query()
		b.setRoster(newRoster([]Peer{added, dead}))
		underWay.reply(added, Hit).reply(old, Hit).want(Result{Hit: &old}, 0)
		assert.Equal(t, []Peer{dead}, b.dead())
		b.query().reply(old, Hit).reply(added, Miss).want(Result{}, 0)

		b.setRoster(newRoster(nil))
		b.query().want(Result{}, 0)
	})
}

func TestGroupSharesOneQuery(t *testing.T) {
	group := netip.MustParseAddr("239.1.1.1")
	near, far, otherPort, alone := sibling(1), sibling(2), sibling(3), sibling(4)
	near.Group, far.Group, otherPort.Group = group, group, group
	far.TTL, otherPort.ICPPort = 5, 3131
	onBench(t, Options{Peers: []Peer{near, far, otherPort, alone, alone}}, func(t *testing.T, b *bench) {
		q := b.query()
		require.Equal(t, []target{
			{netip.AddrPortFrom(group, 3130), 5, []int{0, 1}},
			{netip.AddrPortFrom(group, 3131), 1, []int{2}},
			{alone.icpAddr(), 1, []int{3}},
		}, b.targets)
		q.reply(near, Miss).reply(otherPort, Miss).reply(alone, Miss).reply(far, Hit).want(Result{Hit: &far}, 0)
	})
}
