//go:build !windows

package upstream

import "syscall"

var (
	exhausted  = []error{syscall.EMFILE, syscall.ENFILE, syscall.ENOBUFS, syscall.ENOMEM, syscall.EADDRNOTAVAIL, syscall.EADDRINUSE, syscall.EAGAIN}
	unroutable = []error{syscall.ENETUNREACH, syscall.EAFNOSUPPORT, syscall.EADDRNOTAVAIL}
	reset      = []error{syscall.ECONNRESET, syscall.EPIPE}
)

const errRefused = syscall.ECONNREFUSED
