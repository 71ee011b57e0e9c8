package sendqueue

import "syscall"

func limitUnsent(fd uintptr, limit int) {
	const tcpNotSentLowWater = 25 // TCP_NOTSENT_LOWAT, which package syscall lacks
	_ = syscall.SetsockoptInt(int(fd), syscall.IPPROTO_TCP, tcpNotSentLowWater, limit)
}
