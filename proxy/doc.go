// Package proxy is the [http.Handler] of a forward or reverse HTTP proxy, over
// any [http.RoundTripper].
//
// A [Handler] follows RFC 9110's rules for intermediaries. It passes paths,
// queries, content codings, trailers and interim responses through unchanged,
// relays upgrades and CONNECT, and ends any exchange that stops moving. It
// stores nothing and chooses no route: those are jobs for its Transport, such
// as a [nexthop.Transport].
//
// A forward proxy fetches the URL that its client names, so by default it serves
// only clients on loopback. A reverse proxy chooses the origin itself, and by
// default serves everyone. The Handler acts as a reverse proxy if it has an
// Origin or a Rewrite hook, or if the request's context comes from
// [WithReverse].
package proxy
