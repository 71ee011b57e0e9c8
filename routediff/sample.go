package routediff

import (
	"iter"
	"math/rand/v2"
	"slices"

	"github.com/cachetier/cachetier/internal/sample"
	"github.com/cachetier/cachetier/nexthop"
)

// A Sampler is a strategy that knows what requests it is for, as the rules of a
// parent.config do.
type Sampler interface {
	// Samples yields requests without end. They depend only on r.
	Samples(r *rand.Rand) iter.Seq[nexthop.Request]
}

// Sample makes up n requests for the strategies, the same ones for the same
// seed. Those that are Samplers supply equal parts; if none is, the hosts and
// paths are random. If one is a set of several named strategies, the requests
// name each in turn.
//
// A sample weighs all rules alike. Real traffic does not, so prefer a log of
// real URLs when there is one.
func Sample(n int, seed uint64, strategies ...nexthop.Strategy) iter.Seq[nexthop.Request] {
	return func(yield func(nexthop.Request) bool) {
		r := rand.New(rand.NewPCG(seed, 0))
		samplers, names := inspect(strategies)
		made := 0
		for i, sampler := range samplers {
			for req := range sampler.Samples(r) {
				if made >= n-n/len(samplers)*(len(samplers)-1-i) {
					break
				}
				if len(names) > 0 {
					req.Strategy = names[made%len(names)]
				}
				if made++; !yield(req) {
					return
				}
			}
		}
	}
}

func inspect(strategies []nexthop.Strategy) (samplers []Sampler, names []string) {
	several := false
	for _, s := range strategies {
		if sampler, ok := s.(Sampler); ok {
			samplers = append(samplers, sampler)
		}
		if set, ok := s.(interface{ Names() []string }); ok {
			names, several = append(names, set.Names()...), several || len(set.Names()) > 1
		}
	}
	if samplers == nil {
		samplers = []Sampler{anyRequest{}}
	}
	if !several {
		return samplers, nil
	}
	slices.Sort(names)
	return samplers, slices.Compact(names)
}

type anyRequest struct{}

func (anyRequest) Samples(r *rand.Rand) iter.Seq[nexthop.Request] {
	return func(yield func(nexthop.Request) bool) {
		for yield(sample.Request(r)) {
		}
	}
}
