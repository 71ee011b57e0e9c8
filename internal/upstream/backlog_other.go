//go:build !linux

package upstream

import "net"

// backlog cannot be known here.
func backlog(net.Conn) int { return 0 }
