// Package carp spreads URLs over an array of caches by the Cache Array Routing
// Protocol, so that each object is fetched and stored by one member. It ranks
// members as Apache Traffic Server's (ATS's) CARP plugin does, or as Squid
// does, and speaks the plugin's headers.
//
// An [Array] is a configuration, from [Load] or [NewArray]. By itself it is a
// [nexthop.Strategy] that lists the members in each URL's order, which is all
// that a client of the array needs.
//
// A [Node] is one program's part in an array: it holds the present Array, who
// is up, and whom to trust. A [Handler] or a [Transport] over it forwards each
// request to the URL's owner, or serves it here:
//
//	node, err := carp.NewNode(func() (*carp.Array, error) { return loader.Load("carp.config") })
//	...
//	go node.Run(ctx)
//	server := &http.Server{Handler: &carp.Handler{Node: node, Next: cache}}
//
// [PlacementOf] tells the cache whether it may store the response.
// docs/carp.md lists every key and limit, and says who is trusted.
package carp
