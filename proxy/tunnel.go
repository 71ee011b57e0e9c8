package proxy

import (
	"net/http"

	"github.com/cachetier/cachetier/internal/relay"
	"github.com/cachetier/cachetier/internal/sendqueue"
)

// serveConnect opens a tunnel and relays it (RFC 9110, section 9.3.6).
func (h *Handler) serveConnect(x *exchange, r *http.Request) {
	out := h.nextRequest(r.Context(), r)
	out.Body, out.ContentLength = nil, 0
	upstream, err := h.connect(out)
	if err != nil {
		h.refuse(x, out, err)
		return
	}
	defer upstream.Close()
	sendqueue.Shorten(bareConn(upstream))
	x.target.Store(&upstream)
	if r.ProtoMajor > 1 {
		if err := relay.JoinStream(x, r, upstream); err != nil {
			h.record(r, nil, causeOf(r.Context(), err))
			relay.Abort(r)
		}
		return
	}
	client, err := relay.Hijack(x)
	if err != nil {
		h.fail(x, out, err)
		return
	}
	h.record(r, nil, client.Join(r.Context(), []byte("HTTP/1.1 200 Connection established\r\n\r\n"), upstream))
}
