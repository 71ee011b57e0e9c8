package upstream

import "syscall"

// Winsock's numbers, most of which package syscall lacks.
const (
	errTooManyFiles = syscall.Errno(10024)
	errNoFamily     = syscall.Errno(10047)
	errAddrInUse    = syscall.Errno(10048)
	errNoAddr       = syscall.Errno(10049)
	errNoNetwork    = syscall.Errno(10051)
	errNoBuffers    = syscall.Errno(10055)
	errRefused      = syscall.Errno(10061)
)

var (
	exhausted  = []error{errTooManyFiles, errNoBuffers, errNoAddr, errAddrInUse}
	unroutable = []error{errNoNetwork, errNoFamily, errNoAddr}
	reset      = []error{syscall.WSAECONNRESET, syscall.WSAECONNABORTED}
)
