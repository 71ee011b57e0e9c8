package proxy

import (
	"cmp"
	"context"
	"io"
	"maps"
	"net/http"
	"net/http/httputil"
)

// outbound returns the request to send upstream for in, which it leaves unchanged.
func (h *Handler) outbound(ctx context.Context, in *http.Request) *http.Request {
	out := in.WithContext(ctx)
	out.RequestURI, out.Close = "", false
	out.Header = h.outboundHeader(in)
	setBody(out, in)

	clientHost, chosen := reversed(in)
	switch {
	case chosen:
		out.URL = new(*in.URL)
	case h.Origin != nil:
		clientHost = in.Host
		SetOrigin(out, h.Origin)
	case h.Rewrite != nil:
		clientHost, out.URL = in.Host, new(*in.URL)
		out.URL.Scheme, out.URL.Host, out.URL.User = "", "", nil
	default:
		out.URL = new(*in.URL)
		out.URL.Host, out.URL.User = cmp.Or(in.URL.Host, in.Host), nil
		if u := out.URL; in.Method == http.MethodOptions && u.Path == "" && u.RawQuery == "" && !u.ForceQuery {
			u.Path = "*" // RFC 9112, section 3.2.4
		}
		return out
	}

	delete(out.Header, "X-Forwarded-Host")
	if clientHost != "" {
		out.Header["X-Forwarded-Host"] = []string{clientHost}
	}
	scheme := "http"
	if in.TLS != nil {
		scheme = "https"
	}
	out.Header["X-Forwarded-Proto"] = []string{scheme}
	if h.Rewrite == nil {
		return out
	}
	rewritten := &httputil.ProxyRequest{In: in, Out: out}
	h.Rewrite(rewritten)
	return rewritten.Out
}

func (h *Handler) outboundHeader(in *http.Request) http.Header {
	header := make(http.Header, len(in.Header)+4)
	addFields(header, in.Header)
	removeHopByHop(header, in.Header["Connection"])
	if in.ProtoAtLeast(1, 1) {
		if hasMember(in.Header["Te"], "trailers") {
			header["Te"] = []string{"trailers"}
		}
		offerUpgrade(header, in.Header)
	} else {
		delete(header, "Expect") // RFC 9110, section 10.1.1
	}
	if _, ok := header["User-Agent"]; !ok {
		header["User-Agent"] = nil // or net/http adds its own
	}
	addClient(header, clientAddr(in))
	if h.via.inRequests {
		h.via.add(header, in.ProtoMajor, in.ProtoMinor)
	}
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
		for name := range b.trailer {
			b.trailer[name] = b.in.Trailer[name]
		}
	}
	return n, err
}
