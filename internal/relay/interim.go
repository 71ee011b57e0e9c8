package relay

import (
	"context"
	"maps"
	"net/http"
	"net/http/httptrace"
	"net/textproto"
	"sync"
)

// An Interim passes 1xx responses on. A transport reports them from its own
// goroutine, and may do so even after RoundTrip has returned.
type Interim struct {
	trace httptrace.ClientTrace
	via   *Via

	mu sync.Mutex
	w  http.ResponseWriter // nil if no more are wanted
}

// WithInterim returns the context for sending r on. Until Stop is called, the 1xx
// responses that it gets are written to w.
func WithInterim(w http.ResponseWriter, r *http.Request, via *Via) (context.Context, *Interim) {
	ir := &Interim{via: via}
	if r.ProtoAtLeast(1, 1) { // RFC 9110, section 15.2
		ir.w = w
	}
	ir.trace.Got1xxResponse = ir.relay
	return httptrace.WithClientTrace(r.Context(), &ir.trace), ir
}

func (ir *Interim) relay(status int, fields textproto.MIMEHeader) error {
	ir.mu.Lock()
	defer ir.mu.Unlock()
	if ir.w == nil || status == http.StatusSwitchingProtocols {
		return nil
	}
	header := ir.w.Header()
	final := maps.Clone(header) // what middleware has set for the final response
	clear(header)
	maps.Copy(header, fields)
	removeHopByHop(header, fields["Connection"])
	ir.via.Add(header, 1, 1) // httptrace does not give the version
	ir.w.WriteHeader(status)
	clear(header)
	maps.Copy(header, final)
	return nil
}

// Stop returns once the ResponseWriter is the caller's again.
func (ir *Interim) Stop() {
	ir.mu.Lock()
	defer ir.mu.Unlock()
	ir.w = nil
}
