package nexthop_test

import (
	"context"
	"io"
	"net"
	"net/http"
	"net/url"
	"strings"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/cachetier/cachetier/hoststatus"
	"github.com/cachetier/cachetier/internal/testcert"
	"github.com/cachetier/cachetier/nexthop"
)

func transportWith(t *testing.T, table *hoststatus.Table, cfg nexthop.Config, parents string) *nexthop.Transport {
	cfg.Name, cfg.Groups = "mid", groups(parents)
	transport := &nexthop.Transport{Strategy: newPool(t, cfg, nexthop.Options{Health: table})}
	t.Cleanup(transport.CloseIdleConnections)
	return transport
}

func TestAParentIsBlamedOnlyForItsOwnName(t *testing.T) {
	cert := testcert.New(t, "a.test")
	addr := byName(serveTLS(t, cert))
	for _, override := range []bool{false, true} {
		table := new(hoststatus.Table)
		transport := transportWith(t, table, nexthop.Config{HostOverride: override}, addr)
		transport.Base = trusting(cert)
		_, err := transport.RoundTrip(newRequest(t, "GET", "https://other.test/", nil))
		require.Error(t, err)
		assert.Equal(t, override, len(table.Markdowns()) > 0)
	}
}

func TestLocalLimitsAreNotTheParentsFault(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		table := new(hoststatus.Table)
		starved := transportWith(t, table, nexthop.Config{}, "good")
		starved.Base = &http.Transport{DialContext: func(context.Context, string, string) (net.Conn, error) {
			return nil, &net.OpError{Op: "dial", Err: syscall.EMFILE}
		}}
		_, err := starved.RoundTrip(newRequest(t, "GET", "http://o.test/", nil))
		require.ErrorIs(t, err, syscall.EMFILE)

		queued, base := transportWith(t, table, nexthop.Config{}, "good"), pipes(t)
		queued.Base, base.MaxConnsPerHost = base, 1
		resp, err := queued.RoundTrip(newRequest(t, "GET", "http://o.test/", nil))
		require.NoError(t, err)
		_, err = queued.RoundTrip(newRequest(t, "GET", "http://o.test/", nil))
		require.ErrorContains(t, err, "timeout while connecting")
		assert.Empty(t, table.Markdowns())
		_, err = io.ReadAll(resp.Body)
		require.NoError(t, err)
	})
}

func TestABadRequestDoesNotFailAProbe(t *testing.T) {
	addr := serve(t, echo)
	table, now := tableWithClock()
	table.Fail("mid", addr, 1, time.Minute)
	*now = now.Add(time.Minute)
	transport := transportWith(t, table, nexthop.Config{}, addr)
	r := newRequest(t, "POST", "http://o.test/", newStream(strings.NewReader("short")))
	r.ContentLength = 10
	_, err := transport.RoundTrip(r)
	require.ErrorContains(t, err, "ContentLength")
	fetch(t, transport, newRequest(t, "GET", "http://o.test/", nil))
	assert.Empty(t, table.Markdowns())
}

func TestTRACECarriesNoCredentials(t *testing.T) {
	transport := transportFor(t, nexthop.Config{}, serve(t, echo))
	transport.Credentials = func(nexthop.Hop) *url.Userinfo { return url.UserPassword("u", "p") }
	_, got := fetch(t, transport, newRequest(t, "TRACE", "http://o.test/", nil))
	assert.Equal(t, "http://o.test/ o.test", got)
}

func TestAStatusBelow100IsABrokenHop(t *testing.T) {
	transport := transportFor(t, nexthop.Config{}, serve(t, func(w http.ResponseWriter, _ *http.Request) {
		if conn, _, err := http.NewResponseController(w).Hijack(); err == nil {
			_, _ = io.WriteString(conn, "HTTP/1.1 099 Odd\r\n\r\n")
			conn.Close()
		}
	}), serve(t, echo))
	resp, _ := fetch(t, transport, newRequest(t, "GET", "http://o.test/", nil))
	assert.Equal(t, http.StatusOK, resp.StatusCode)
}
