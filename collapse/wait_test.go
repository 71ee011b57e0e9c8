package collapse_test

import (
	"io"
	"net/http"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/cachetier/cachetier/collapse"
)

const patience = 2500 * time.Millisecond

// withBackup starts three requests and lets their fetch be slow. It returns
// them as the original leader, the backup's leader and a follower.
func withBackup(r *rig) (leader, second, follower *call) {
	leader, second = r.get(), r.get()
	time.Sleep(time.Millisecond)
	follower = r.get()
	time.Sleep(patience - 2*time.Millisecond)
	r.wantFetches(1)
	time.Sleep(3 * patience)
	r.wantFetches(2)
	return leader, second, follower
}

func TestFirstAnswerServesAll(t *testing.T) {
	for winner := range 2 {
		withRig(t, collapse.Options{}, func(r *rig) {
			a, b, c := withBackup(r)
			f := r.fetch(winner).respond(200, fresh)
			assert.True(r, r.fetch(1-winner).canceled())
			late := r.get()
			f.finish("body")
			wantBody("body", a, b, c, late)
			assert.Equal(r, collapse.Stats{Requests: 4, Flights: 2, Shared: 3, Backups: 1}, r.Stats())
		})
	}
}

func TestLoserKeepsItsFetchIfTheWinnerIsPrivate(t *testing.T) {
	withRig(t, collapse.Options{}, func(r *rig) {
		leader, second, follower := withBackup(r)
		r.fetch(1).respond(200, "Cache-Control: private").finish("second")
		r.fetch(0).respond(200, "Cache-Control: private").finish("leader")
		r.fetch(2).respond(200, "Cache-Control: private").finish("follower")
		wantBody("leader", leader)
		wantBody("second", second)
		wantBody("follower", follower)
	})
}

func TestFailedBackupSparesTheLeader(t *testing.T) {
	withRig(t, collapse.Options{}, func(r *rig) {
		leader, _, follower := withBackup(r)
		r.fetch(1).fail(io.EOF)
		assert.ErrorIs(r, follower.failure(), io.EOF)
		r.fetch(0).respond(200).finish("body")
		wantBody("body", leader)
	})
}

func TestRaceLastsWhileAnyoneWaits(t *testing.T) {
	withRig(t, collapse.Options{}, func(r *rig) {
		leader, second, follower := withBackup(r)
		leader.leave()
		second.leave()
		assert.False(r, r.fetch(0).canceled() || r.fetch(1).canceled())
		follower.leave()
		assert.True(r, r.fetch(0).canceled() && r.fetch(1).canceled())
	})
}

func TestHeadIsNoBackupForGet(t *testing.T) {
	withRig(t, collapse.Options{}, func(r *rig) {
		leader := r.get()
		heads := []*call{r.start(request(http.MethodHead, objectURL)), r.start(request(http.MethodHead, objectURL))}
		time.Sleep(patience)
		r.wantFetches(2)
		r.fetch(1).respond(200, fresh).finish("")
		wantBody("", heads...)
		assert.False(r, leader.returned())
	})
}

func TestFailOnTimeout(t *testing.T) {
	withRig(t, collapse.Options{Delay: time.Second, Retries: 4, FailOnTimeout: true}, func(r *rig) {
		leader, first := r.get(), r.get()
		time.Sleep(3 * time.Second)
		second := r.get()
		assert.False(r, first.returned())
		time.Sleep(time.Second)
		assert.ErrorIs(r, first.failure(), collapse.ErrTimeout)
		r.fetch(0).respond(200).finish("body")
		wantBody("body", leader, second)
		assert.Equal(r, collapse.Stats{Requests: 3, Flights: 1, Shared: 1, Timeouts: 1}, r.Stats())
	})
}

func TestWaitRestartsOnANewFlight(t *testing.T) {
	withRig(t, collapse.Options{}, func(r *rig) {
		r.get()
		r.crowd(2, "X-A: 1")
		time.Sleep(2 * time.Second)
		r.fetch(0).respond(200, fresh, "Vary: X-A")
		time.Sleep(patience - time.Nanosecond)
		r.wantFetches(2)
		time.Sleep(time.Nanosecond)
		r.wantFetches(3)
	})
}

func TestWaitWithoutLimit(t *testing.T) {
	for _, opt := range []collapse.Options{{Retries: -1}, {Delay: -1}, {Delay: 1 << 62, Retries: 5}} {
		withRig(t, opt, func(r *rig) {
			r.crowd(2)
			time.Sleep(time.Hour)
			r.wantFetches(1)
		})
	}
}
