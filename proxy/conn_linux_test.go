//go:build !386

package proxy_test

import (
	"net"
	"net/http"
	"net/http/httptest"
	"net/url"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/cachetier/cachetier/proxy"
)

// The kernel keeps real time. So through all of a fake hour in which the handler
// writes nothing, a socket that has just been used says that its peer is reading.
func TestBytesThatLeaveTheSocketAreProgress(t *testing.T) {
	client := dial(t, canned(t, "\n"))
	client.send("\n\n").head()
	socket, unseen := client.conn, new(net.UnixConn)
	for name, c := range map[string]struct {
		conn  net.Conn
		major int
		sent  int64
	}{"HTTP/1": {socket, 1, 1}, "HTTP/2": {socket, 2, 0}, "not TCP": {unseen, 1, 0}} {
		synctest.Test(t, func(t *testing.T) {
			h := &proxy.Handler{Origin: &url.URL{Scheme: "http", Host: "origin.test"}}
			h.Transport = roundTripFunc(func(r *http.Request) (*http.Response, error) {
				return &http.Response{StatusCode: http.StatusOK, ContentLength: -1, Body: trickle(r.Context(), 1, time.Hour)}, nil
			})
			done := results(h)
			r := httptest.NewRequestWithContext(proxy.ConnContext(t.Context(), c.conn), http.MethodGet, "/", nil)
			r.ProtoMajor = c.major
			h.ServeHTTP(httptest.NewRecorder(), r)
			assert.Equal(t, c.sent, (<-done).Sent, name)
		})
	}
}
