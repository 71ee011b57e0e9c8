package nexthop

import (
	"errors"
	"fmt"
	"time"

	"github.com/cachetier/cachetier/diag"
	"github.com/cachetier/cachetier/hoststatus"
	"github.com/cachetier/cachetier/internal/hostname"
)

// A Config describes a [Pool]: what one parent.config rule or one entry of
// strategies.yaml does with a request.
type Config struct {
	// Name is the scope of the pool's markdowns, so a pool of the same name
	// keeps them after a reload. Empty means a name made from the parents,
	// which changes when they do. A [Reloader] then carries the markdowns over;
	// if you replace pools in another way, give them names.
	Name string

	// Source is where the pool was configured, for messages. It may be zero.
	Source diag.Position

	// Groups holds the primary parents, then each fallback group.
	// The limits are 100 groups, 4,096 parents a group and 16,384 in all.
	Groups [][]Parent

	Policy   Policy   // orders each group
	Ranker   Ranker   // if set, orders the only group in place of Policy
	RingMode RingMode // combines the groups
	Hash     Hash     // for ConsistentHash and JumpHash
	Retry    Retry

	GoDirect         bool // end the route with the origin itself
	Origins          bool // the parents are origin servers, not proxies
	HostOverride     bool // see Hop
	Pristine         bool // see Hop
	IgnoreSelfDetect bool // use a parent that is down for hoststatus.SelfDetect alone

	// These two are for PeeringRing.
	Self        hoststatus.Self // this host among the peers, besides Options.Self; its Mode is unused
	NoPeerCache bool            // set NoCache on peer hops
}

// A Parent is one member of a group.
type Parent struct {
	Host string // a name, or an IP address without brackets
	Port uint16

	// Weight scales the parent's share of a ConsistentHash ring, up to
	// 100,000. Zero means 1. A negative weight keeps it off the ring.
	Weight float64

	// HashName is its name on the ring. Empty means Host, without the port, so
	// parents on one host each need a name or the first takes all their keys.
	HashName string

	Scheme         string // see Hop
	HealthCheckURL string // see Checks
}

// ParseParent parses "host:port" or "[IPv6 address]:port". It sets only Host and
// Port, so the parent has the place on a ring that ATS would give it. If one
// host may appear with several ports, set HashName too.
func ParseParent(addr string) (Parent, error) {
	host, port, err := hostname.Split(addr)
	if err == nil && port == 0 {
		err = errors.New("no port")
	}
	if err != nil { // addr is left out, as it may hold a password
		return Parent{}, fmt.Errorf("nexthop: a parent must be host:port: %w", err)
	}
	return Parent{Host: host, Port: port}, nil
}

// A Policy orders the parents of a group. The first four go round the list from
// a starting point. All but ConsistentHash ignore weights.
type Policy uint8

// The policies.
const (
	FirstLive      Policy = iota // start at the first parent
	ClientIP                     // start at the client's address modulo the group's size
	Strict                       // start one further on with each request
	Latched                      // start at the first-group parent last handed out
	ConsistentHash               // walk ATS's hash ring
	JumpHash                     // jump consistent hash on the list position; not in ATS
)

// String returns the policy's name in strategies.yaml.
func (p Policy) String() string {
	return nameOf(p, "first_live", "rr_ip", "rr_strict", "latched", "consistent_hash", "jump_hash")
}

func (p Policy) hashes() bool { return p >= ConsistentHash }

// A Ranker is a policy of the caller's own that orders parents by URL.
type Ranker interface {
	// Next returns the index of the parent that ranks just after the one at
	// index prev: the best if prev is -1, and -1 after the worst. The order
	// must depend on u alone. It must be safe for concurrent use.
	Next(u URL, prev int) int
}

// A RingMode combines the orders of the groups into one.
type RingMode uint8

// The ring modes.
const (
	// ExhaustRing takes each group whole, in turn (also secondary_mode=2).
	ExhaustRing RingMode = iota

	// AlternateRing takes from each group in turn.
	AlternateRing

	// PeeringRing takes one peer from the first group, unless that peer is this
	// host, and then the second group. It needs a hashing policy, and two groups
	// or one and GoDirect.
	PeeringRing

	// SecondaryFirst takes the first primary, the other groups, and then the
	// other primaries (secondary_mode=1).
	SecondaryFirst

	// SecondaryIfDown is SecondaryFirst if the first primary's host status is
	// down, and otherwise ExhaustRing (secondary_mode=3).
	SecondaryIfDown
)

// String returns the mode's name in the configuration files.
func (m RingMode) String() string {
	return nameOf(m, "exhaust_ring", "alternate_ring", "peering_ring", "secondary_mode=1", "secondary_mode=3")
}

func nameOf[T ~uint8](value T, names ...string) string {
	if int(value) >= len(names) {
		return "unknown"
	}
	return names[value]
}

// Retry says which status codes send a request on to the next hop.
// The zero value retries on none.
type Retry struct {
	// SimpleCodes are retried without blame, at most MaxSimple times a request.
	SimpleCodes []int

	// MarkdownCodes are retried and count as failures, at most MaxMarkdown
	// times a request. A code in both lists is simple while those retries last.
	MarkdownCodes []int

	// Zero means 1, and a negative limit none.
	MaxSimple, MaxMarkdown int
}

// Options are the settings that all the pools of a program usually share; in
// ATS, those of records.config. The zero value has ATS's defaults.
type Options struct {
	// Health holds host status, markdowns, load, the retry budget and the clock.
	// Nil means a new, private table.
	Health *hoststatus.Table

	// Self names this host, so that it does not choose itself.
	Self hoststatus.Self

	// FailThreshold failures within RetryTime mark a parent down, and RetryTime
	// is then the wait between probes. Zero means 10, and 5 minutes.
	FailThreshold int
	RetryTime     time.Duration

	// MaxSentFailures is how many attempts of one request may end in Timeout or
	// Broken. Zero means 3.
	MaxSentFailures int

	CountTimeouts bool // a Timeout counts as a failure of the parent
	NoMarkdown    bool // nothing does

	// NoLastResort makes a request fail, as it does in ATS, rather than try the
	// parents that are marked down. See [Route.AllowLastResort].
	NoLastResort bool

	// ATS9 reads URLs as Traffic Server 9 does, not as 10 does: the path that is
	// hashed and matched ends at its first ";", and parent.config hashes a "?"
	// that has no query after it. Set it to join a fleet of that version.
	ATS9 bool

	// LoadFactor bounds each parent's load. A parent that holds this many times
	// its weighted share of its group's requests in flight, and at least two, is
	// passed over for the next in the group that has room. It must be at least 1,
	// and 1.25 to 2 is usual: a lower factor costs more hits. Zero turns the bound
	// off. It does not apply to FirstLive, Latched, a Ranker or peers. A loop of
	// your own must call [Route.Track].
	LoadFactor float64

	// RetryBudget limits retries of requests that were sent. In any ten seconds,
	// the pools that share Health may retry this share of their requests, such as
	// 0.2, and ten more. Going on when nothing was sent is never limited. Zero
	// turns the budget off.
	RetryBudget float64

	// SlowStart is how long a parent takes to regain its keys after it has been
	// down, or to gain them after a [Reloader] has added it. Until a key's turn
	// comes, it stays with the parent that had it. The limit is 24 hours, and zero
	// turns slow start off.
	SlowStart time.Duration
}
