package proxy

import (
	"context"
	"net"
	"time"

	"github.com/cachetier/cachetier/internal/sendqueue"
	"github.com/cachetier/cachetier/internal/upstream"
)

type connKey struct{}

// ConnContext is for the field of that name in an [net/http.Server]. It lets a
// [Handler] on Linux see the progress of an HTTP/1 client that reads slowly.
// Without it, that progress shows only in steps, which can exceed a megabyte, and
// a client that needs longer than IdleTimeout for one step is cut off.
func ConnContext(ctx context.Context, conn net.Conn) context.Context {
	sendqueue.Shorten(bareConn(conn))
	return context.WithValue(ctx, connKey{}, conn)
}

// sinceDelivery returns how long ago a peer last took bytes that x had written.
// They wait in the system's queue, so they move while a Write is still blocked.
func (x *exchange) sinceDelivery() time.Duration {
	var client, target net.Conn
	if conn := x.hijacked.Load(); conn != nil {
		client = conn
	} else if x.request.ProtoMajor == 1 { // in HTTP/2 the bytes may be another stream's
		client, _ = x.request.Context().Value(connKey{}).(net.Conn)
	}
	if conn := x.target.Load(); conn != nil {
		target = *conn
	}
	least := upstream.Forever
	for _, conn := range []net.Conn{client, target} {
		if quiet, ok := sendqueue.SinceDelivery(bareConn(conn)); ok {
			least = min(least, quiet)
		}
	}
	return least
}

// bareConn returns the connection under any wrappers, such as TLS.
func bareConn(conn net.Conn) net.Conn {
	for {
		wrapper, ok := conn.(interface{ NetConn() net.Conn })
		if !ok {
			return conn
		}
		conn = wrapper.NetConn()
	}
}

// reset closes conn so that the peer reads an error, and not the end of the data.
func reset(conn net.Conn) {
	conn = bareConn(conn)
	if tcp, ok := conn.(*net.TCPConn); ok {
		_ = tcp.SetLinger(0) // failing that, an ordinary close is the best there is
	}
	conn.Close()
}
