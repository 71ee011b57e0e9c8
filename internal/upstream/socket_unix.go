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
	c, ok := socket.(syscall.Conn)
	if !ok {
		return false
	}
	if raw, err := c.SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) { // it fails only if the connection is closed
			_, _, err := syscall.Recvfrom(int(fd), make([]byte, 1), syscall.MSG_PEEK|syscall.MSG_DONTWAIT)
			yes = err == nil || !errors.Is(err, syscall.EAGAIN) && !errors.Is(err, syscall.EINTR) && !errors.Is(err, syscall.ENOTSOCK)
		})
	}
	return yes
}
