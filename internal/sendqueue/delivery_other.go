//go:build !linux || 386

package sendqueue

import "time"

// On linux/386, package syscall has no number for getsockopt.
func sinceDelivery(uintptr) (time.Duration, bool) { return 0, false }
