package upstream

import (
	"net"
	"syscall"
	"unsafe"
)

// backlog returns how many written bytes the peer has yet to acknowledge.
func backlog(socket net.Conn) int {
	var n int32
	control(socket, func(fd uintptr) {
		// A failure leaves zero, which shows no progress.
		_, _, _ = syscall.Syscall(syscall.SYS_IOCTL, fd, syscall.TIOCOUTQ, uintptr(unsafe.Pointer(&n)))
	})
	return int(n)
}
