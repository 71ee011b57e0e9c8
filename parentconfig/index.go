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
	names   nameTable
	anyHost *bucket // dest_domain=., and after it the rules with no name
}

// A bucket holds the rules of one name, in file order.
type bucket struct {
	entries []entry
	next    *bucket // of the nearest enclosing domain that has one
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
	var (
		x             index
		root, unnamed bucket
		names         []string
		byName        = map[string]*bucket{}
	)
	for i, r := range rules {
		b, name := &unnamed, r.dest.name
		switch {
		case name != "":
			if b = byName[name]; b == nil {
				b = new(bucket)
				byName[name], names = b, append(names, name)
			}
		case r.dest.kind == destDomain:
			b = &root
		}
		b.entries = append(b.entries, newEntry(int32(i), r))
	}
	for _, b := range []*bucket{&unnamed, &root} {
		if b.entries != nil {
			b.next, x.anyHost = x.anyHost, b
		}
	}
	x.names = newNameTable(names)
	for i, name := range names {
		x.names.slots[i].bucket = byName[name]
	}
	for _, name := range names {
		byName[name].next = x.bucketOf(x.enclosing(name))
	}
	for i := range x.names.slots {
		x.names.slots[i].settle()
	}
	return x
}

// settle lets the slot answer for its first rule, if that asks only for ports
// and no earlier rule could apply.
func (s *slot) settle() {
	first := &s.bucket.entries[0]
	for b := s.bucket.next; b != nil; b = b.next {
		if b.entries[0].order < first.order {
			return
		}
	}
	if first.rule == nil {
		s.pool, s.ports, s.exact = first.pool, first.ports, first.exact
	}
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

func (x *index) bucketOf(s *slot) *bucket {
	if s == nil {
		return x.anyHost
	}
	return s.bucket
}

// enclosing returns the slot of the longest domain that name lies under, or nil.
func (x *index) enclosing(name string) *slot {
	for {
		dot := strings.IndexByte(name, '.')
		if dot < 0 {
			return nil
		}
		name = name[dot+1:]
		if s := x.names.find(name); s != nil {
			return s
		}
	}
}

// find returns the nearest slot for host, and whether it is host's own.
func (x *index) find(host string) (s *slot, exact bool) {
	if s := x.names.find(host); s != nil || len(x.names.slots) == 0 {
		return s, true
	}
	if !hostname.HasUpper(host) && !strings.HasSuffix(host, ".") {
		return x.enclosing(host), false
	}
	// An unusual spelling is folded on the stack, and so has a search of its own.
	var buf [hostname.MaxLen]byte
	name := hostname.AppendLower(buf[:0], strings.TrimSuffix(host, "."))
	for i := range name {
		if i == 0 || name[i-1] == '.' {
			if s := x.names.findBytes(name[i:]); s != nil {
				return s, i == 0
			}
		}
	}
	return nil, false
}

// findAsWritten is find for a host that a config folder hands over.
//
// ATS oddity: only the last label of a host may have capitals, and a final dot
// is part of the name.
func (x *index) findAsWritten(host string) (s *slot, exact bool) {
	if last := strings.LastIndexByte(host, '.') + 1; hostname.HasUpper(host[last:]) {
		host = host[:last] + hostname.Lower(host[last:])
	}
	if s := x.names.find(host); s != nil || len(x.names.slots) == 0 {
		return s, true
	}
	return x.enclosing(host), false
}

// match returns the pool of the earliest rule that matches, or nil.
func (x *index) match(q *query) (pool *nexthop.Pool) {
	var (
		s     *slot
		exact bool
	)
	if q.req.Remapped {
		s, exact = x.findAsWritten(q.req.URL.Host)
	} else {
		s, exact = x.find(q.req.URL.Host)
	}
	port, best := q.port(), int32(math.MaxInt32)
	if s != nil && s.pool != nil && (exact || !s.exact) && s.ports.has(port) {
		return s.pool
	}
	for b := x.bucketOf(s); b != nil; b, exact = b.next, false {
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
