package parentconfig

import (
	"math"
	"strings"

	"github.com/cachetier/cachetier/internal/hostname"
	"github.com/cachetier/cachetier/nexthop"
)

// An index finds the earliest rule that matches without visiting the rules of
// other hosts. Only pattern and address rules have to be tried in turn.
type index struct {
	byName  map[string]*bucket // by canonical host or domain
	lengths [4]uint64          // a bit for each length of name in byName
	anyHost *bucket            // dest_domain=., and after it the rules with no name
}

// A bucket holds the rules of one name, in file order.
type bucket struct {
	entries []entry
	next    *bucket // of the nearest enclosing domain that has one
	first   [1]entry
}

// An entry repeats enough of its rule that the usual one need not be read.
type entry struct {
	pool  *nexthop.Pool
	rule  *rule // nil if the name and the ports are all that it asks
	order int32
	ports portRange
	exact bool // not for subdomains
}

func newIndex(rules []*rule) index {
	x := index{byName: map[string]*bucket{}}
	var root, unnamed bucket
	for i, r := range rules {
		b, name := &unnamed, r.dest.name
		switch {
		case name != "":
			if b = x.byName[name]; b == nil {
				b = new(bucket)
				x.byName[name] = b
				x.lengths[len(name)/64] |= 1 << (len(name) % 64)
			}
		case r.dest.kind == destDomain:
			b = &root
		}
		b.add(newEntry(int32(i), r))
	}
	for _, b := range []*bucket{&unnamed, &root} {
		if b.entries != nil {
			b.next, x.anyHost = x.anyHost, b
		}
	}
	for name, b := range x.byName {
		b.next = enclosing(&x, name)
	}
	return x
}

func newEntry(order int32, r *rule) entry {
	e := entry{pool: r.pool, order: order, ports: portRange{0, math.MaxUint16}, exact: r.dest.kind != destDomain && r.dest.name != ""}
	switch {
	case r.dest.kind != destDomain && r.dest.kind != destHost:
		e.rule = r
	case len(r.specifiers) == 1 && r.specifiers[0].kind == specPort:
		e.ports = r.specifiers[0].ports
	case len(r.specifiers) > 0:
		e.rule = r
	}
	return e
}

func (b *bucket) add(e entry) {
	if b.entries == nil {
		b.entries = b.first[:0] // most names have one rule: keep it on the same cache line
	}
	b.entries = append(b.entries, e)
}

func (x *index) mayHave(length int) bool {
	return length < 256 && x.lengths[length/64]&(1<<(length%64)) != 0
}

// enclosing returns the bucket of the longest domain that name lies under.
func enclosing[T string | []byte](x *index, name T) *bucket {
	for i := range len(name) {
		if name[i] == '.' && x.mayHave(len(name)-i-1) {
			if b := x.byName[string(name[i+1:])]; b != nil {
				return b
			}
		}
	}
	return x.anyHost
}

// find returns the first bucket for host, and whether it is host's own.
func (x *index) find(host string) (b *bucket, exact bool) {
	if len(x.byName) == 0 {
		return x.anyHost, false
	}
	if x.mayHave(len(host)) {
		if b := x.byName[host]; b != nil {
			return b, true
		}
	}
	if !hostname.HasUpper(host) && !strings.HasSuffix(host, ".") {
		return enclosing(x, host), false
	}
	var buf [hostname.MaxLen]byte
	name := hostname.AppendLower(buf[:0], strings.TrimSuffix(host, "."))
	if b := x.byName[string(name)]; b != nil {
		return b, true
	}
	return enclosing(x, name), false
}

// match returns the pool of the earliest rule that matches, or nil.
func (x *index) match(q *query) (pool *nexthop.Pool) {
	b, exact := x.find(q.req.URL.Host)
	port, best := q.port(), int32(math.MaxInt32)
	for ; b != nil; b, exact = b.next, false {
		for i := range b.entries {
			e := &b.entries[i]
			if e.order > best {
				break
			}
			if (exact || !e.exact) && e.ports.has(port) && (e.rule == nil || e.rule.matches(q)) {
				pool, best = e.pool, e.order
				break
			}
		}
	}
	return pool
}
