package carp

import (
	"context"
	"net/http"
	"net/netip"
	"net/url"

	"github.com/cachetier/cachetier/nexthop"
)

// A Placement says who serves a request, and what this node may do with the
// response.
type Placement struct {
	// MayStore reports that the response belongs in this node's cache. That is so if
	// the node is one of the URL's owners, if it serves the request because they
	// could not, or if the array does not route this kind of request.
	MayStore bool

	// ForwardedTo is the host:port of the member that answered.
	// It is empty if the request is served here.
	ForwardedTo string

	// Routed reports that another member sent the request: a forward or a probe.
	Routed bool

	// Origin is the address that the sending member said to connect to, in
	// post-remap mode. If it is valid, the request has been remapped already, and
	// must not be remapped again.
	Origin netip.AddrPort
}

// Status returns "CARP_FORWARDED" or "CARP_NOFORWARDED", as the plugin's logs do.
func (p Placement) Status() string {
	if p.ForwardedTo != "" {
		return statusForwarded
	}
	return "CARP_NOFORWARDED"
}

const statusForwarded = "CARP_FORWARDED"

// PlacementOf returns the placement of a request that a [Handler] gave to Next
// or a [Transport] to Base. Given the context of a response's Request, it
// returns how the Transport got that response.
func PlacementOf(ctx context.Context) (p Placement, ok bool) {
	if s, ok := ctx.Value(placementKey{}).(*placementRecord); ok {
		return s.Placement, true
	}
	return Placement{}, false
}

type placementKey struct{}

// placementRecord marks a request that a Node has placed, so that it is not routed again.
type placementRecord struct {
	Placement
	node         *Node
	replicaFetch *replicaFetch // for a replica that is not the first owner
}

// A replicaFetch lets a Transport under a Handler fetch a replica's miss from the first
// owner, in the form in which the Handler would have forwarded it.
type replicaFetch struct {
	route   *route
	nextURL nexthop.URL // as Next got it
	url     *url.URL    // as it was ranked
	host    string
}

// recordPlacement reports the placement, and returns a copy of r that carries it.
func (n *Node) recordPlacement(r *http.Request, s *placementRecord) *http.Request {
	s.node = n
	r = r.WithContext(context.WithValue(r.Context(), placementKey{}, s))
	if n.OnPlace != nil {
		n.OnPlace(r, s.Placement)
	}
	return r
}
