package main

import (
	"bytes"
	"context"
	"errors"
	"io"
	"log/slog"
	"net"
	"net/http"
	"net/http/httputil"
	"net/netip"
	"net/url"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/cachetier/cachetier/collapse"
	"github.com/cachetier/cachetier/internal/hostname"
	"github.com/cachetier/cachetier/internal/urltext"
	"github.com/cachetier/cachetier/nexthop"
)

// admit turns away what this proxy does not serve, and relays CONNECT.
func (p *proxy) admit(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		req := nexthop.RequestFrom(r)
		client := req.Client.Unmap().WithZone("")
		switch {
		case p.allow != nil && !slices.ContainsFunc(p.allow, func(n netip.Prefix) bool { return n.Contains(client) }):
			http.Error(w, "this client is not allowed", http.StatusForbidden)
		case r.Method == http.MethodConnect && p.origin != nil:
			http.Error(w, "a reverse proxy does not relay CONNECT", http.StatusMethodNotAllowed)
		case p.origin == nil && (!hostname.Valid(req.URL.Host) || r.Method == http.MethodConnect && req.URL.Port == 0):
			http.Error(w, "the target's host or port is malformed", http.StatusBadRequest)
		case r.Method == http.MethodConnect && p.connectPorts != nil && !slices.Contains(p.connectPorts, req.URL.Port):
			http.Error(w, "CONNECT to that port is not allowed", http.StatusForbidden)
		case r.Method == http.MethodConnect:
			p.relay(w, r)
		default:
			w.Header()["Content-Type"] = nil // if the origin names none, do not guess one
			next.ServeHTTP(w, r)
		}
	})
}

func (p *proxy) forwarder(upstream http.RoundTripper) http.Handler {
	reverse := &httputil.ReverseProxy{
		Transport:     upstream,
		Rewrite:       p.rewrite,
		FlushInterval: -1,
		BufferPool:    new(bufferPool),
		ErrorHandler:  p.fail,
		ErrorLog:      slog.NewLogLogger(p.log.Handler(), slog.LevelWarn),
	}
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if p.origin == nil && r.URL.Scheme != "http" && r.URL.Scheme != "https" {
			http.Error(w, "this is a forward proxy: ask for an absolute http or https URL", http.StatusBadRequest)
			return
		}
		reverse.ServeHTTP(w, r)
	})
}

func (p *proxy) rewrite(r *httputil.ProxyRequest) {
	in, out := r.In, r.Out
	out.URL.RawQuery = in.URL.RawQuery // ReverseProxy has dropped what it cannot parse
	out.Header["X-Forwarded-For"] = in.Header["X-Forwarded-For"]
	r.SetXForwarded()
	if p.origin == nil {
		out.Header.Del("X-Forwarded-Host")
		out.Header.Del("X-Forwarded-Proto")
		return
	}
	req := nexthop.RequestFrom(in)
	if pristine := req.URL; hostname.Valid(pristine.Host) {
		req.PristineURL = &pristine
	}
	r.Out = out.WithContext(nexthop.WithRequest(out.Context(), req))

	// SetURL would escape the path anew, and so change its hash.
	path := strings.TrimSuffix(p.origin.Path, "/") + req.URL.Path
	r.Out.URL = &url.URL{
		Scheme: p.origin.Scheme, Host: authority(p.origin),
		Path: urltext.Decode(path), RawPath: path, RawQuery: in.URL.RawQuery, ForceQuery: in.URL.ForceQuery,
	}
	if !p.preserveHost {
		r.Out.Host = ""
	}
}

func authority(u *nexthop.URL) string {
	return strings.TrimPrefix(nexthop.URL{Host: u.Host, Port: u.Port}.String(), "://")
}

// fail answers a request that got no response. The cause names internal hosts,
// so it goes to the log alone.
func (p *proxy) fail(w http.ResponseWriter, r *http.Request, err error) {
	status := http.StatusBadGateway
	var failure *nexthop.Error
	switch isFailure := errors.As(err, &failure); {
	case errors.Is(err, nexthop.ErrLoop):
		status = http.StatusLoopDetected
	case errors.Is(err, collapse.ErrTimeout), isFailure && failure.Timeout():
		status = http.StatusGatewayTimeout
	case isFailure && len(failure.Attempts) > 0:
		// Pass on a parent's refusal of CONNECT, unless it is about our credentials.
		if last := int(failure.Attempts[len(failure.Attempts)-1].Outcome); last >= 400 && last != http.StatusProxyAuthRequired {
			status = last
		}
	}
	level := slog.LevelWarn
	if r.Context().Err() != nil {
		level = slog.LevelDebug // the client left
	}
	p.log.Log(r.Context(), level, "request failed", "method", r.Method, "host", r.URL.Host, "status", status, "error", err)
	http.Error(w, http.StatusText(status), status)
}

// relay serves a CONNECT.
func (p *proxy) relay(w http.ResponseWriter, r *http.Request) {
	upstream, err := p.transport.Connect(r)
	if err != nil {
		p.fail(w, r, err)
		return
	}
	defer upstream.Close()
	client, buffered, err := http.NewResponseController(w).Hijack()
	if err != nil {
		p.fail(w, r, err)
		return
	}
	defer client.Close()
	closeBoth := func() {
		client.Close()
		upstream.Close()
	}
	defer context.AfterFunc(r.Context(), closeBoth)()

	// Reading on through the server's buffer would cancel the context at the
	// client's half close.
	early, _ := buffered.Peek(buffered.Reader.Buffered())
	if client.SetDeadline(time.Time{}) != nil {
		return
	}
	if _, err := io.WriteString(client, "HTTP/1.1 200 Connection established\r\n\r\n"); err != nil {
		return
	}
	pipe := func(to net.Conn, from io.Reader) {
		_, err := io.Copy(to, from)
		if half, ok := to.(interface{ CloseWrite() error }); err != nil || !ok || half.CloseWrite() != nil {
			closeBoth()
		}
	}
	var up sync.WaitGroup
	up.Go(func() { pipe(upstream, io.MultiReader(bytes.NewReader(early), client)) })
	pipe(client, upstream)
	up.Wait()
}

// A bufferPool saves ReverseProxy a 32 KiB allocation on each request.
type bufferPool struct{ pool sync.Pool }

type buffer = [32 << 10]byte

func (p *bufferPool) Get() []byte {
	if b, ok := p.pool.Get().(*buffer); ok {
		return b[:]
	}
	return new(buffer)[:]
}

func (p *bufferPool) Put(b []byte) { p.pool.Put((*buffer)(b)) }
