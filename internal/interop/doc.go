// Package interop tests this module against real Traffic Server and Squid.
//
// Those tests need Linux, Debian's trafficserver, squid and iproute2, and the
// right to make a network namespace, so they are behind a build tag:
//
//	go test -tags interop ./internal/interop
//
// With -update they also record Traffic Server's answers in testdata, which a
// plain "go test" replays with nothing installed.
package interop
