//go:build unix && !aix

package upstream

import (
	"errors"
	"net"
	"syscall"
)

const canPeek = true

// readable reports whether the kernel holds data or a close that has not been
// read yet. It takes nothing and does not block.
func readable(socket net.Conn) (yes bool) {
	control(socket, func(fd uintptr) {
		_, _, err := syscall.Recvfrom(int(fd), make([]byte, 1), syscall.MSG_PEEK|syscall.MSG_DONTWAIT)
		yes = err == nil || errors.Is(err, syscall.ECONNRESET)
	})
	return yes
}

// control calls f with the connection's descriptor, if it has one and is open.
func control(socket net.Conn, f func(fd uintptr)) {
	if c, ok := socket.(syscall.Conn); ok {
		if raw, err := c.SyscallConn(); err == nil {
			_ = raw.Control(f) // it fails only if the connection is closed
		}
	}
}
