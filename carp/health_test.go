package carp_test

import (
	"net"
	"net/http"
	"os"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
)

func TestAShortageHereTakesNoMemberDown(t *testing.T) {
	for _, cause := range []error{
		os.NewSyscallError("socket", syscall.EMFILE),
		os.NewSyscallError("connect", syscall.EADDRNOTAVAIL),
		&net.DNSError{Err: "dial udp: socket: too many open files"},
	} {
		synctest.Test(t, func(t *testing.T) {
			w := newWorld(t, twoMembers)
			w.Peers = roundTripFunc(func(*http.Request) (*http.Response, error) { return nil, &net.OpError{Op: "dial", Err: cause} })
			run(t, w.Node)
			pass(time.Minute) // for the probes
			w.traffic()
			assert.NotZero(t, w.Stats().FailedAttempts)
			assert.Empty(t, w.health.Statuses(), cause)
		})
	}
}
