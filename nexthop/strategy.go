package nexthop

import "net"

// A Strategy chooses the hops for a request.
//
// A Strategy of your own can delegate each request to another strategy, or list
// its own hops with [NewRoute].
type Strategy interface {
	// Route returns the request's route. It must be safe for concurrent use,
	// and must change nothing: state changes only when the route is followed.
	Route(Request) Route
}

// An Inspector is a Strategy that can show what it is made of. Every strategy
// in this module is one. A strategy that wraps others implements it so that
// [Checks], [Explain] and [Reloader] can see inside.
type Inspector interface {
	Strategy

	// Pools returns every pool that Route may use. The caller may change the slice.
	Pools() []*Pool

	// Explain says why the request takes its route. It changes nothing.
	Explain(Request) Explanation
}

// poolsOf returns the pools of s, or nil if it is not an Inspector.
func poolsOf(s Strategy) []*Pool {
	if in, ok := s.(Inspector); ok {
		return in.Pools()
	}
	return nil
}

// A Hop is one place to send a request, and how to send it there.
type Hop struct {
	// Addr is the parent's host:port, spelt as it was configured.
	// It is empty if Direct is set.
	Addr string

	// Scheme is "http" or "https" if the parent must be reached that way.
	// Empty means the scheme of the request's URL.
	Scheme string

	Direct       bool // go to the host in the request's URL
	Proxy        bool // put the absolute URL in the request line, not the path alone
	HostOverride bool // use the parent's name as Host and as the TLS server name
	Pristine     bool // ask for Request.PristineURL, if there is one
	NoCache      bool // do not store the response: a peer holds it
	LastResort   bool // the parent is marked down; see Route.AllowLastResort

	// Diverted says why this hop comes before the parent that the policy chose.
	// It is zero unless Options.LoadFactor or Options.SlowStart is set.
	Diverted Diversion
}

// Host returns the host of Addr, without brackets.
func (h Hop) Host() string {
	host, _, err := net.SplitHostPort(h.Addr)
	if err != nil {
		return h.Addr
	}
	return host
}

// String returns Addr, or "direct".
func (h Hop) String() string {
	if h.Direct {
		return "direct"
	}
	return h.Addr
}
