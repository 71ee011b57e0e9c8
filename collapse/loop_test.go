package collapse_test

import (
	"errors"
	"net/http"
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/cachetier/cachetier/collapse"
)

func TestTheLeadersLoopIsNotShared(t *testing.T) {
	for _, end := range []func(*fetch){
		func(f *fetch) { f.fail(errors.New("loop")) },
		func(f *fetch) { f.respond(http.StatusLoopDetected) },
	} {
		withRig(t, collapse.Options{}, func(r *rig) {
			r.get("Via: 1.1 here")
			follower := r.get()
			end(r.fetch(0))
			r.fetch(1).respond(http.StatusOK)
			assert.Equal(r, http.StatusOK, follower.response().StatusCode)
		})
	}
}
