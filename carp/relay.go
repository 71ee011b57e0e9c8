package carp

import (
	"io"
	"net/http"
	"sync/atomic"

	"github.com/cachetier/cachetier/internal/relay"
)

// relay passes r to its owner and the response back, or serves r here if no
// member can be reached.
func (h *Handler) relay(w http.ResponseWriter, r *http.Request, rt *route) {
	n := h.Node
	n.init()
	ctx, interim := relay.WithInterim(w, r, n.via)
	defer interim.Stop() // in case Peers panics
	out := relay.Request(ctx, r)
	if out.Body != nil {
		body := &clientBody{from: out.Body}
		defer body.expired.Store(true)
		out.Body = body
	}
	result, err := n.send(rt, out)
	interim.Stop()
	if err != nil {
		h.fail(w, r, err)
		return
	}
	placement := &placementRecord{Placement: result.Placement}
	if result.resp == nil {
		here := *r
		if result.body != nil {
			here.Body = result.body
		}
		h.serveHere(w, &here, rt.membership, placement)
		return
	}
	defer result.resp.Body.Close()
	n.recordPlacement(r, placement)

	answer, err := relay.Prepare(result.resp, out, n.via)
	if err != nil {
		h.fail(w, r, err)
		return
	}
	switch ending, err := answer.Send(w, r); ending {
	case relay.NotBegun:
		h.fail(w, r, err)
	case relay.BrokenOff:
		relay.Abort(r)
	case relay.Ended:
	}
}

// A clientBody lends the server's request body to a transport, whose goroutine
// can outlive the handler.
type clientBody struct {
	from    io.Reader
	expired atomic.Bool // the handler has returned
}

func (b *clientBody) Read(p []byte) (int, error) {
	if b.expired.Load() {
		return 0, http.ErrBodyReadAfterClose
	}
	return b.from.Read(p)
}

// Close leaves the server's body open, because closing that waits for the rest of it.
func (*clientBody) Close() error { return nil }
