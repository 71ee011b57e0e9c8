// Package relay carries one request and its response between two connections, as
// RFC 9110 asks of an intermediary. It holds what proxy.Handler and carp.Handler
// have in common, and leaves admission, routing and timeouts to them.
package relay
