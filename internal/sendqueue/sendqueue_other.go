//go:build !linux

package sendqueue

func limitUnsent(uintptr, int) {}
