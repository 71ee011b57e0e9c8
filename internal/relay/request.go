package relay

import (
	"context"
	"io"
	"maps"
	"net/http"
	"net/netip"
)

// Request returns the request to send on for in, which it leaves unchanged. It has
// lost its hop-by-hop fields and names the client. It shares in's URL, and adding
// to its Via is left to the caller.
func Request(ctx context.Context, in *http.Request) *http.Request {
	out := in.WithContext(ctx)
	out.RequestURI, out.Close = "", false
	out.Header = outboundHeader(in)
	setBody(out, in)
	return out
}

// ClientAddr returns the zero Addr for a client that has none, as on a Unix socket.
func ClientAddr(r *http.Request) netip.Addr {
	client, err := netip.ParseAddrPort(r.RemoteAddr)
	addr := client.Addr()
	if err != nil {
		addr, _ = netip.ParseAddr(r.RemoteAddr) // as "real IP" middleware leaves it
	}
	return addr.Unmap().WithZone("")
}

func outboundHeader(in *http.Request) http.Header {
	header := make(http.Header, len(in.Header)+4)
	addFields(header, in.Header)
	removeHopByHop(header, in.Header["Connection"])
	if in.ProtoAtLeast(1, 1) {
		if HasMember(in.Header["Te"], "trailers") {
			header["Te"] = []string{"trailers"}
		}
		offerUpgrade(header, in.Header)
	} else {
		delete(header, "Expect") // RFC 9110, section 10.1.1
	}
	if _, ok := header["User-Agent"]; !ok {
		header["User-Agent"] = nil // or net/http adds its own
	}
	addClient(header, ClientAddr(in))
	return header
}

func setBody(out, in *http.Request) {
	switch {
	case in.ContentLength == 0 || in.Body == nil:
		out.Body = nil
	case len(in.Trailer) > 0:
		body := &trailedBody{ReadCloser: in.Body, in: in, trailer: maps.Clone(in.Trailer)}
		removeHopByHop(body.trailer, in.Header["Connection"])
		// HTTP/2 allows a length beside trailers, but HTTP/1 needs chunks for them.
		out.Body, out.Trailer, out.ContentLength = body, body.trailer, -1
	}
}

// A trailedBody fills in the outbound trailer when the inbound one has arrived.
type trailedBody struct {
	io.ReadCloser
	in      *http.Request
	trailer http.Header
}

func (b *trailedBody) Read(p []byte) (int, error) {
	n, err := b.ReadCloser.Read(p)
	if err == io.EOF {
		maps.Copy(b.trailer, b.in.Trailer) // which may have more than it announced
		removeHopByHop(b.trailer, b.in.Header["Connection"])
		delete(b.trailer, "Content-Length")
	}
	return n, err
}
