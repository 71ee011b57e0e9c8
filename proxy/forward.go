package proxy

import (
	"errors"
	"fmt"
	"maps"
	"net/http"
	"net/http/httptrace"
	"net/textproto"
	"sync"
)

var (
	errNoOrigin = &refusal{http.StatusNotFound, "no origin serves that URL"}

	// The challenge is addressed to this proxy (RFC 9110, section 11.7.1), and a
	// client's answer to it would not be passed on.
	errProxyAuth = errors.New("proxy: the next hop wants proxy credentials (status 407)")
)

// forward sends an admitted request upstream, and relays the answer.
func (h *Handler) forward(w http.ResponseWriter, r *http.Request) {
	interim := &interimRelay{w: w, via: &h.via}
	interim.trace.Got1xxResponse = interim.relay
	out := h.outbound(httptrace.WithClientTrace(r.Context(), &interim.trace), r)
	if out.URL.Host == "" {
		h.refuse(w, r, errNoOrigin)
		return
	}
	resp, err := interim.during(h.transport, out)
	if err != nil {
		h.fail(w, out, err)
		return
	}
	if resp.Body == nil { // as http.Client allows of a RoundTripper
		resp.Body = http.NoBody
	}
	if resp.Header == nil {
		resp.Header = http.Header{}
	}
	defer func() { resp.Body.Close() }() // ModifyResponse may replace it
	h.record(r, resp, nil)

	trimFieldNames(resp.Header)
	connection := resp.Header["Connection"]
	if err := h.prepare(resp, out); err != nil {
		h.fail(w, out, err)
		return
	}
	if resp.StatusCode == http.StatusSwitchingProtocols {
		h.switchProtocols(w, out, resp)
		return
	}
	if err := relayResponse(w, r, resp, connection); err != nil {
		h.record(r, nil, causeOf(r.Context(), err))
		abort(r)
	}
}

// prepare makes resp ready for the client, or says why it cannot be relayed.
func (h *Handler) prepare(resp *http.Response, out *http.Request) error {
	status, upgrade := resp.StatusCode, resp.Header["Upgrade"]
	switch {
	case status == http.StatusSwitchingProtocols:
		if !wasOffered(upgrade, out.Header["Upgrade"]) {
			return errors.New("proxy: the next hop switched to a protocol that was not offered")
		}
	case status == http.StatusProxyAuthRequired:
		return errProxyAuth
	case status < 200 || status > 999:
		return fmt.Errorf("proxy: the next hop answered with status %d", status)
	}
	removeHopByHop(resp.Header, resp.Header["Connection"])
	if upgrade != nil && (status == http.StatusSwitchingProtocols || status == http.StatusUpgradeRequired && out.ProtoMajor == 1) {
		resp.Header["Connection"], resp.Header["Upgrade"] = []string{"Upgrade"}, upgrade // RFC 9110, section 7.8
	}
	h.via.add(resp.Header, resp.ProtoMajor, resp.ProtoMinor)
	if h.ModifyResponse != nil {
		return h.ModifyResponse(resp)
	}
	return nil
}

// An interimRelay passes 1xx responses on. A transport reports them from its own
// goroutine, and may do so even after RoundTrip has returned.
type interimRelay struct {
	trace httptrace.ClientTrace
	via   *viaEntry

	mu sync.Mutex
	w  http.ResponseWriter // nil after the round trip
}

func (ir *interimRelay) relay(status int, fields textproto.MIMEHeader) error {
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
	ir.via.add(header, 1, 1) // httptrace does not give the version
	ir.w.WriteHeader(status)
	clear(header)
	maps.Copy(header, final)
	return nil
}

// during makes the round trip, after which nothing more is relayed.
func (ir *interimRelay) during(transport http.RoundTripper, out *http.Request) (*http.Response, error) {
	defer func() {
		ir.mu.Lock()
		defer ir.mu.Unlock()
		ir.w = nil
	}()
	return transport.RoundTrip(out)
}
