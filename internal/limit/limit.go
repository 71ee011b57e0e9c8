// Package limit holds the size limits that the engine and the parsers share.
// The manual states them; raising one is compatible, lowering one is not.
package limit

// Limits of one rule or strategy.
const (
	Groups    = 100
	GroupSize = 4096
	PoolSize  = 16384 // parents over all groups
	Weight    = 100_000
	Replicas  = 1_000_000
	HashName  = 1024 // bytes
	Retries   = 1_000_000
)

// Limits of one load.
const (
	Rules      = 500_000
	Members    = 5_000_000   // parents over all distinct sets of groups
	RingPoints = 100_000_000 // over all distinct rings, at about 17 bytes each
)
