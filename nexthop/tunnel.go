package nexthop

import (
	"bufio"
	"bytes"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
)

// Connect opens the tunnel that a client's CONNECT request asks for, along the
// request's route: by CONNECT through a proxy parent, or by dialing an origin
// parent or the target itself. It reads r's target, client address, Via and
// context, and writes nothing to the client. The caller owns the connection,
// which outlives the context and has a CloseWrite method.
//
// As in ATS, the request has no scheme or path for rules to match. A parent
// that refuses with a retry code is passed over. If no tunnel opens, the error
// is as for RoundTrip, and a refusal's status is its attempt's Outcome.
func (t *Transport) Connect(r *http.Request) (net.Conn, error) {
	if r.Method != http.MethodConnect {
		return nil, errors.New("nexthop: Connect needs a CONNECT request")
	}
	var j journey
	if err := t.start(&j, r); err != nil {
		return nil, err
	}
	for hop, ok := j.next(); ok; hop, ok = j.next() {
		conn, res := t.openTunnel(r.Context(), hop, j.url.authority(), j.via)
		retry := j.report(hop, res)
		switch {
		case conn != nil:
			return conn, nil
		case res.outcome == Canceled:
			return nil, res.err
		}
		if !retry {
			break
		}
	}
	return nil, &Error{Attempts: j.failed}
}

// DialContext is [Transport.Connect] in the shape of [net.Dialer.DialContext].
// The network must be "tcp".
func (t *Transport) DialContext(ctx context.Context, network, addr string) (net.Conn, error) {
	if network != "tcp" {
		return nil, net.UnknownNetworkError(network)
	}
	r := &http.Request{Method: http.MethodConnect, URL: &url.URL{Host: addr}}
	return t.Connect(r.WithContext(ctx))
}

// dialTunnelFor opens the tunnel of the attempt that ctx belongs to.
func dialTunnelFor(ctx context.Context, origin string) (net.Conn, error) {
	a, ok := ctx.Value(attemptKey{}).(*attempt)
	if !ok {
		return nil, errors.New("nexthop: a tunnel was dialed for no request")
	}
	conn, err := a.transport.dialHop(ctx, a.hop, origin)
	if err != nil {
		return nil, err
	}
	a.reach(askedForTunnel)
	if err := a.transport.askForTunnel(ctx, conn, a.hop, origin, a.via); err != nil {
		conn.Close()
		return nil, err
	}
	a.reach(inTunnel)
	return conn, nil
}

func (t *Transport) openTunnel(ctx context.Context, hop Hop, target string, via []string) (net.Conn, result) {
	conn, err := t.dialHop(ctx, hop, target)
	res := result{NoConnection, nuance{blameless: outOfResources(err)}, err}
	if err == nil && hop.Proxy && !hop.Direct {
		err = t.askForTunnel(ctx, conn, hop, target, via)
		if err != nil {
			conn.Close()
		}
		res = result{OutcomeOf(nil, err), nuance{unsent: true}, err}
	}
	var refused tunnelRefusedError
	switch {
	case err == nil:
		return conn, result{outcome: http.StatusOK}
	case ctx.Err() != nil:
		res = result{outcome: Canceled, err: context.Cause(ctx)}
	case errors.As(err, &refused):
		res.outcome = Outcome(refused)
	}
	return nil, res
}

func (t *Transport) dialHop(ctx context.Context, hop Hop, target string) (net.Conn, error) {
	if hop.Direct {
		return t.senders.dial(ctx, "tcp", target)
	}
	conn, err := t.senders.dial(ctx, "tcp", hop.Addr)
	if err != nil || !hop.Proxy || hop.Scheme != "https" {
		return conn, err
	}
	config := new(tls.Config)
	if shared := t.senders.shared; shared != nil {
		// Clone waits for net/http to finish editing the TLS config.
		if c := shared.Clone().TLSClientConfig; c != nil {
			config = c
		}
	}
	config.ServerName, config.NextProtos = hop.Host(), nil
	ctx, cancel := context.WithTimeout(ctx, t.connectTimeout())
	defer cancel()
	secure := tls.Client(conn, config)
	if err := secure.HandshakeContext(ctx); err != nil {
		conn.Close()
		return nil, err
	}
	return secure, nil
}

// askForTunnel sends CONNECT and reads the answer.
func (t *Transport) askForTunnel(ctx context.Context, conn net.Conn, hop Hop, target string, via []string) error {
	header := http.Header{"Via": via, "User-Agent": {""}}
	if auth := t.proxyAuthorization(hop); auth != "" {
		header.Set("Proxy-Authorization", auth)
	}
	req := &http.Request{Method: http.MethodConnect, URL: &url.URL{Opaque: target}, Host: target, Header: header}

	ctx, cancel := context.WithTimeoutCause(ctx, t.headerTimeout(), errHeaderTimeout)
	defer cancel()
	stop := context.AfterFunc(ctx, func() { conn.Close() })
	status, err := exchangeHeaders(conn, req)
	switch {
	case !stop():
		return context.Cause(ctx)
	case err != nil:
		return fmt.Errorf("CONNECT: %w", err)
	case status/100 != 2:
		return tunnelRefusedError(status)
	}
	return nil
}

// exchangeHeaders writes req and returns the final status. It reads nothing past
// the response's header, since what follows belongs to the tunnel.
func exchangeHeaders(conn net.Conn, req *http.Request) (status int, err error) {
	const maxInterim = 5
	if err := req.Write(conn); err != nil {
		return 0, err
	}
	for range maxInterim {
		head, err := readHead(conn)
		if err != nil {
			return 0, err
		}
		resp, err := http.ReadResponse(bufio.NewReader(bytes.NewReader(head)), req)
		if err != nil {
			return 0, errors.New("malformed response")
		}
		if resp.StatusCode >= 200 {
			return resp.StatusCode, nil
		}
	}
	return 0, errors.New("too many interim responses")
}

func readHead(r io.Reader) ([]byte, error) {
	const maxHead = 64 << 10
	var head []byte
	for b := make([]byte, 1); len(head) < maxHead; {
		if _, err := io.ReadFull(r, b); err != nil {
			return nil, err
		}
		if head = append(head, b[0]); bytes.HasSuffix(head, []byte("\n\r\n")) || bytes.HasSuffix(head, []byte("\n\n")) {
			return head, nil
		}
	}
	return nil, errors.New("response header too long")
}

// A tunnelRefusedError is the status with which a parent refused a CONNECT.
type tunnelRefusedError int

func (e tunnelRefusedError) Error() string {
	return fmt.Sprintf("CONNECT refused with status %d", int(e))
}
