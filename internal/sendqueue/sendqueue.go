// Package sendqueue keeps a socket from hiding a slow reader's progress.
//
// Linux queues megabytes for a fast connection, and wakes a blocked writer only
// when a third of them have gone. To a writer with an idle timeout, a peer that
// reads slowly then looks like one that has stopped.
package sendqueue

import "net"

// Shorten limits the unsent bytes that conn queues, if it is a TCP connection on
// a system that needs it. Bytes in flight are not limited, so it costs no speed.
func Shorten(conn net.Conn) {
	const limit = 64 << 10
	tcp, ok := conn.(*net.TCPConn)
	if !ok {
		return
	}
	// A failure only makes progress show in larger steps.
	if raw, err := tcp.SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) { limitUnsent(fd, limit) })
	}
}
