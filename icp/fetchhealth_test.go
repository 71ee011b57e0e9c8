package icp

import (
	"context"
	"net"
	"net/http"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/cachetier/cachetier/nexthop"
)

func TestAPeerThatNeverAnswersHTTPIsDropped(t *testing.T) {
	for _, name := range []string{"parent", "sibling"} {
		peer := newNeighbor(t, name, Hit, neverReply)
		tr, _ := newTier(t, Options{}, peer)
		now, attempts := time.Now(), 0
		tr.Node.querier.fetches.table.Clock = func() time.Time { return now }
		tr.Fetcher = &nexthop.Transport{
			ResponseHeaderTimeout: time.Millisecond,
			Trace:                 &nexthop.Trace{Start: func(context.Context, nexthop.Attempt) { attempts++ }},
		}
		for _, want := range []int{maxFailedFetches, maxFailedFetches + 1} {
			for range 2 * maxFailedFetches {
				assert.Equal(t, "base", servedBy(t, tr))
			}
			assert.Equal(t, want, attempts)
			assert.Len(t, tr.Node.Dead(), 1)
			now = now.Add(fetchRetryTime)
		}
	}
}

func TestOnlyARunOfThePeersOwnFailuresDropsIt(t *testing.T) {
	tr, _ := newTier(t, Options{}, newNeighbor(t, "parent", Miss, http.StatusOK))
	var failure atomic.Uintptr
	tr.Fetcher = &nexthop.Transport{Base: &http.Transport{DisableKeepAlives: true, DialContext: func(ctx context.Context, network, addr string) (net.Conn, error) {
		if errno := syscall.Errno(failure.Load()); errno != 0 {
			return nil, &net.OpError{Op: "dial", Err: errno}
		}
		return new(net.Dialer).DialContext(ctx, network, addr)
	}}}
	for _, run := range []struct {
		errno syscall.Errno
		n     int
	}{{syscall.ECONNREFUSED, maxFailedFetches - 1}, {syscall.ECONNREFUSED, maxFailedFetches - 1}, {syscall.EMFILE, 2 * maxFailedFetches}} {
		failure.Store(uintptr(run.errno))
		for range run.n {
			assert.Equal(t, "base", servedBy(t, tr))
		}
		failure.Store(0)
		assert.Equal(t, "parent", servedBy(t, tr))
	}
}
