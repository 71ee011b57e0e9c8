package relay

import (
	"bytes"
	"errors"
	"io"
	"net/http"
	"strings"
)

// offerUpgrade passes on the protocols that the client offers (RFC 9110,
// section 7.8). It leaves out h2c, which would carry further requests past the
// proxy's checks and rewriting.
func offerUpgrade(out, in http.Header) {
	if !HasMember(in["Connection"], "upgrade") {
		return
	}
	for protocol := range members(in["Upgrade"]) {
		if !strings.EqualFold(protocol, "h2c") {
			appendMember(out, "Upgrade", protocol)
			out["Connection"] = []string{"Upgrade"}
		}
	}
}

// wasOffered reports whether a 101 names a protocol, and only offered ones.
func wasOffered(chosen, offered []string) bool {
	named := false
	for protocol := range members(chosen) {
		if !HasMember(offered, protocol) {
			return false
		}
		named = true
	}
	return named
}

// switchProtocols relays a 101, and then the bytes of the new protocol.
func switchProtocols(w http.ResponseWriter, r *http.Request, resp *http.Response) (Ending, error) {
	upstream, ok := resp.Body.(io.ReadWriteCloser)
	if !ok {
		return NotBegun, errors.New("the body of a 101 response cannot be written to")
	}
	client, err := Hijack(w)
	if err != nil {
		return NotBegun, err
	}
	header := w.Header()
	addFields(header, resp.Header)
	delete(header, "Content-Length") // RFC 9110, section 8.6
	head := bytes.NewBufferString("HTTP/1.1 101 Switching Protocols\r\n")
	_ = header.Write(head) // a Buffer takes all
	head.WriteString("\r\n")
	return Ended, client.Join(r.Context(), head.Bytes(), upstream)
}
