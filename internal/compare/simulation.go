package main

import (
	"container/heap"
	"fmt"
	"io"
	"math"
	"math/rand/v2"
	"slices"
	"strconv"
	"text/tabwriter"
	"time"

	"github.com/golang/groupcache/lru"

	"github.com/cachetier/cachetier/hoststatus"
	"github.com/cachetier/cachetier/nexthop"
)

// The model of a tier. Traffic and objects grow with the number of parents, so
// that each parent has the same work in a tier of any size.
const (
	workers      = 8 // requests that a parent serves at once; others queue
	hitTime      = 5 * time.Millisecond
	missTime     = 25 * time.Millisecond
	cacheObjects = 4000

	requestsPerParent = 400 // a second
	objectsPerParent  = 10_000
	zipfExponent      = 0.8
	viralRequests     = 2000 // a second, which is more than one parent can serve
	viralObject       = -1
)

// A setup is one way to spread requests over the tier.
type setup struct {
	name    string
	policy  nexthop.Policy
	options nexthop.Options
}

func setups() []setup {
	const factor, period = 1.25, 30 * time.Second
	return []setup{
		{"plain ring", nexthop.ConsistentHash, nexthop.Options{}},
		{"bounded ring", nexthop.ConsistentHash, nexthop.Options{LoadFactor: factor}},
		{"bounded at 2", nexthop.ConsistentHash, nexthop.Options{LoadFactor: 2}},
		{"slow start", nexthop.ConsistentHash, nexthop.Options{SlowStart: period}},
		{"both", nexthop.ConsistentHash, nexthop.Options{LoadFactor: factor, SlowStart: period}},
		{"round robin", nexthop.Strict, nexthop.Options{}},
	}
}

// simulate prints what each setup does to a tier. It runs the real engine on a
// simulated clock, so the figures depend on the seed and not on the machine.
func simulate(w io.Writer, seed uint64) {
	t := tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)
	defer t.Flush()
	fmt.Fprintln(t, "parents\tsetup\tsteady: hits, peak load, p99 wait\tviral URL\trestart")
	for _, parents := range []int{8, 64} {
		for _, s := range setups() {
			r := play(s, parents, seed)
			fmt.Fprintf(t, "%d\t%s\t%s\t%s\t%s\n", parents, s.name, r.steady, r.viral, r.restart)
		}
	}
}

type results struct{ steady, viral, restart phase }

// play gives every setup the same requests at the same times.
func play(s setup, parents int, seed uint64) (r results) {
	t := newTier(s, parents, seed)
	t.run(60*time.Second, 0) // fills the caches
	r.steady = t.run(20*time.Second, 0)
	r.viral = t.run(10*time.Second, viralRequests)
	t.run(30*time.Second, 0) // drains the queues

	const outage = 10 * time.Second
	restarted := t.pool.Parents()[0]
	t.health.SetDown(restarted, hoststatus.Manual, outage)
	t.parents[restarted].cache.Clear()
	t.run(outage, 0)
	r.restart = t.run(30*time.Second, 0)
	return r
}

// A phase is what the requests of one stretch of time met.
type phase struct {
	hitRatio float64
	peakLoad int           // the most requests in flight to one parent
	p99      time.Duration // from a request's arrival to its response
}

func (p phase) String() string {
	return fmt.Sprintf("%.1f%%, %d, %d ms", 100*p.hitRatio, p.peakLoad, p.p99.Round(time.Millisecond).Milliseconds())
}

type tier struct {
	pool       *nexthop.Pool
	health     hoststatus.Table
	parents    map[string]*parent
	popularity []float64 // cumulative, by object
	random     *rand.Rand
	now        time.Duration
	pending    responses
}

func newTier(s setup, parents int, seed uint64) *tier {
	t := &tier{parents: map[string]*parent{}, random: rand.New(rand.NewPCG(seed, 1))}
	t.health.Clock = func() time.Time { return time.Unix(0, int64(t.now)) }
	var group []nexthop.Parent
	for _, host := range hostNames("mid", parents) {
		group = append(group, nexthop.Parent{Host: host, Port: 80})
		t.parents[host+":80"] = &parent{cache: lru.New(cacheObjects)}
	}
	s.options.Health = &t.health
	t.pool = must(nexthop.NewPool(nexthop.Config{Groups: [][]nexthop.Parent{group}, Policy: s.policy}, s.options))
	sum := 0.0
	for rank := range parents * objectsPerParent {
		sum += math.Pow(float64(rank+1), -zipfExponent)
		t.popularity = append(t.popularity, sum)
	}
	return t
}

// run sends requests at random times, with so many more a second for the viral URL.
func (t *tier) run(length time.Duration, viralRate float64) (p phase) {
	rate := float64(len(t.parents)*requestsPerParent) + viralRate
	var (
		waits []time.Duration
		hits  int
	)
	for end := t.now + length; t.now < end; t.now += time.Duration(t.random.ExpFloat64() / rate * float64(time.Second)) {
		for len(t.pending) > 0 && t.pending[0].at <= t.now {
			done := heap.Pop(&t.pending).(*response)
			done.inFlight.End()
			done.from.load--
		}
		object := viralObject
		if t.random.Float64()*rate >= viralRate {
			object, _ = slices.BinarySearch(t.popularity, t.random.Float64()*t.popularity[len(t.popularity)-1])
		}
		resp := t.send(object)
		waits, p.peakLoad = append(waits, resp.at-t.now), max(p.peakLoad, resp.from.load)
		if resp.hit {
			hits++
		}
	}
	slices.Sort(waits)
	p.hitRatio, p.p99 = float64(hits)/float64(len(waits)), waits[len(waits)*99/100]
	return p
}

func (t *tier) send(object int) *response {
	route := t.pool.Route(nexthop.Request{URL: nexthop.URL{Host: "www.example.com", Path: "/" + strconv.Itoa(object)}})
	hop, _ := route.Next()
	resp := &response{from: t.parents[hop.Addr], inFlight: route.Track()}
	route.Report(200)
	resp.at, resp.hit = resp.from.serve(object, t.now)
	heap.Push(&t.pending, resp)
	return resp
}

type parent struct {
	cache  *lru.Cache
	freeAt [workers]time.Duration
	load   int // counted apart from the engine, whose work it measures
}

// serve queues a request, and returns when it will have been answered. An object
// counts as cached from its first request on, as if the parent collapsed misses.
func (p *parent) serve(object int, now time.Duration) (done time.Duration, hit bool) {
	took := hitTime
	if _, hit = p.cache.Get(object); !hit {
		took = missTime
		p.cache.Add(object, nil)
	}
	worker := slices.Index(p.freeAt[:], slices.Min(p.freeAt[:]))
	p.freeAt[worker] = max(p.freeAt[worker], now) + took
	p.load++
	return p.freeAt[worker], hit
}

type response struct {
	at       time.Duration
	from     *parent
	hit      bool
	inFlight nexthop.InFlight
}

// responses is a heap with the earliest first.
type responses []*response

func (r responses) Len() int           { return len(r) }
func (r responses) Less(i, j int) bool { return r[i].at < r[j].at }
func (r responses) Swap(i, j int)      { r[i], r[j] = r[j], r[i] }
func (r *responses) Push(x any)        { *r = append(*r, x.(*response)) }

func (r *responses) Pop() any {
	last := (*r)[len(*r)-1]
	*r = (*r)[:len(*r)-1]
	return last
}
