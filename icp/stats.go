package icp

import "sync"

// Stats holds a node's counts since [Listen].
type Stats struct {
	// Asking.
	Queries  int64 // queries sent, each to all the peers
	Hits     int64 // those that ended with a HIT
	Timeouts int64 // those that waited out the timeout
	Busy     int64 // queries refused with ErrBusy
	Pending  int64 // queries waiting now; a level, not a count

	// Answering.
	Answered   int64 // queries replied to
	Held       int64 // those with HIT
	Overloaded int64 // those with MISS_NOFETCH, because of MaxLookups

	// Datagrams dropped.
	Malformed  int64 // short, oversized, or not a query or reply of ICP version 2
	Strangers  int64 // from an address that may not send them
	Unexpected int64 // a peer's reply that was repeated, late or unasked for
	SendErrors int64 // refused by the operating system

	// Requests to the Transports that use the node.
	Skipped      int64 // no query was sent
	HitFetches   int64 // served by the peer that said HIT
	FalseHits    int64 // not served by the peer that said HIT
	ParentMisses int64 // served by a parent that said MISS
	ParentErrors int64 // served by none of the parents that said MISS
}

// counters is a Stats that is safe for concurrent use.
type counters struct {
	mu sync.Mutex
	Stats
}

// add changes a field of c.
func (c *counters) add(field *int64, n int64) {
	c.mu.Lock()
	defer c.mu.Unlock()
	*field += n
}

func (c *counters) snapshot() Stats {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.Stats
}
