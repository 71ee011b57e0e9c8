//go:build !linux

package sendqueue

func limitUnsent(uintptr, int) {}

func backlog(uintptr) int { return 0 }
