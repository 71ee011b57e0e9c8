package nexthop_test

import (
	"context"
	"crypto/tls"
	"errors"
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

func TestOneNamesTLSFailureIsNotTheParents(t *testing.T) {
	good, untrusted := testcert.New(t, "good.test"), testcert.New(t, "untrusted.test")
	secure := serveConns(t, func(conn net.Conn) {
		_ = tls.Server(conn, &tls.Config{GetCertificate: func(hello *tls.ClientHelloInfo) (*tls.Certificate, error) {
			switch hello.ServerName {
			case "closed.test":
				conn.Close()
			case "alert.test":
				return nil, errors.New("no such site")
			}
			return &untrusted.TLS, nil
		}}).Handshake()
	})
	table := new(hoststatus.Table)
	transport := transportWith(t, table, nexthop.Config{}, secure+" "+serve(t, echo))
	transport.Base = trusting(good)
	for _, site := range []string{"untrusted.test", "closed.test", "alert.test", "127.0.0.1"} {
		_, err := transport.RoundTrip(newRequest(t, "GET", "https://"+site+"/", nil))
		require.ErrorContains(t, err, string(nexthop.NoHopLeft))
	}
	assert.Empty(t, table.Markdowns())
}

func TestNoWayOfGivingUpBlamesAParent(t *testing.T) {
	eachBase(t, func(t *testing.T, use func(*nexthop.Transport, *http.Transport) *nexthop.Transport) {
		table, cancel := new(hoststatus.Table), make(chan struct{})
		hang := func(_ http.ResponseWriter, r *http.Request) {
			if r.URL.Path == "/cancel" {
				close(cancel)
			}
			<-r.Context().Done()
		}
		pool := newPool(t, nexthop.Config{Groups: groups(serve(t, hang) + " " + serve(t, hang))}, nexthop.Options{Health: table, CountTimeouts: true})
		transport := use(&nexthop.Transport{Strategy: pool}, new(http.Transport))
		defer transport.CloseIdleConnections()
		r := newRequest(t, "GET", "http://o.test/cancel", nil)
		r.Cancel = cancel //nolint:staticcheck // deprecated, but still honored
		_, err := transport.RoundTrip(r)
		require.ErrorContains(t, err, "canceled")
		for i := range 20 {
			_, err = (&http.Client{Transport: transport, Timeout: time.Duration(i+1) * 100 * time.Microsecond}).Get("http://o.test/")
			require.Error(t, err)
		}
		assert.Empty(t, table.Markdowns())
	})
}

func TestALongRequestsResetIsNotTheParents(t *testing.T) {
	table := new(hoststatus.Table)
	transport := transportWith(t, table, nexthop.Config{}, serveConns(t, func(conn net.Conn) {
		_, _ = conn.Read(make([]byte, 1))
		conn.Close()
	}))
	_, err := transport.RoundTrip(newRequest(t, "POST", "http://o.test/", strings.NewReader(strings.Repeat("x", 1<<20))))
	require.Error(t, err)
	r := newRequest(t, "GET", "http://o.test/", nil)
	r.Header.Set("Cookie", strings.Repeat("x", 9000))
	_, err = transport.RoundTrip(r)
	require.Error(t, err)
	assert.Empty(t, table.Markdowns())
	_, err = transport.RoundTrip(newRequest(t, "GET", "http://o.test/", nil))
	require.Error(t, err)
	assert.Len(t, table.Markdowns(), 1)
}
