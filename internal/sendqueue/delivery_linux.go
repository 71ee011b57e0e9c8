//go:build !386

package sendqueue

import (
	"syscall"
	"time"
	"unsafe"
)

func sinceDelivery(fd uintptr) (time.Duration, bool) {
	var info syscall.TCPInfo
	size := uint32(syscall.SizeofTCPInfo)
	_, _, errno := syscall.Syscall6(syscall.SYS_GETSOCKOPT, fd, syscall.IPPROTO_TCP, syscall.TCP_INFO,
		uintptr(unsafe.Pointer(&info)), uintptr(unsafe.Pointer(&size)), 0)
	// It takes both: a peer that has stopped reading still acknowledges probes, and
	// one that has vanished is still sent retransmissions.
	return time.Duration(max(info.Last_data_sent, info.Last_ack_recv)) * time.Millisecond, errno == 0
}
