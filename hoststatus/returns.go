package hoststatus

import (
	"sync"
	"time"
)

// A Return is the way in which a parent came into service. The zero Return
// means that it has not done so lately.
type Return uint8

// The ways to return.
const (
	CameUp   Return = iota + 1 // its host's last reason to be down was cleared, or expired
	Restored                   // its markdown ended
	Joined                     // it was added; see [Table.Join]
)

// returnMemory is how long a return is kept, which bounds the size of the log.
const returnMemory = 24 * time.Hour

// A returnLog holds the latest return of each parent. Readers take no lock, and
// writers hold the table's.
type returnLog struct {
	entries sync.Map // returnKey → returnEntry
	hosts   sync.Map // host → the time of its latest entry, which spares most parents the search
	swept   time.Time
}

// A returnKey has an empty scope if the return holds in every scope.
type returnKey struct{ scope, name string }

type returnEntry struct {
	at  time.Time
	how Return
}

func (l *returnLog) add(key returnKey, e returnEntry) {
	if l.find(key).at.After(e.at) {
		return
	}
	l.entries.Store(key, e)
	_, host := statusKey(key.name)
	if at, ok := l.hosts.Load(host); !ok || e.at.After(at.(time.Time)) {
		l.hosts.Store(host, e.at)
	}
	if e.at.Sub(l.swept) >= returnMemory {
		l.swept = e.at
		for key, old := range l.entries.Range {
			if e.at.Sub(old.(returnEntry).at) >= returnMemory {
				l.entries.Delete(key)
			}
		}
		for host, at := range l.hosts.Range {
			if e.at.Sub(at.(time.Time)) >= returnMemory {
				l.hosts.Delete(host)
			}
		}
	}
}

func (l *returnLog) find(key returnKey) returnEntry {
	value, _ := l.entries.Load(key)
	e, _ := value.(returnEntry)
	return e
}

// Join records that the parent at addr has just been added to a scope, or to
// every scope if that is empty, so that a slow start applies to it. A Reloader
// of package nexthop does this for you.
func (t *Table) Join(scope, addr string) {
	addr, _ = statusKey(addr)
	now := t.Now()
	t.mu.Lock()
	defer t.mu.Unlock()
	t.returns.add(returnKey{scope, addr}, returnEntry{now, Joined})
}

// Returned reports how and how long ago a parent last came into service, if that
// was within the period. Otherwise how is zero. Host and addr must be in lower
// case. A table remembers a return for 24 hours.
func (v *View) Returned(host, addr string, period time.Duration) (how Return, ago time.Duration) {
	if v.table == nil {
		return 0, 0
	}
	var last returnEntry
	consider := func(e returnEntry) {
		if e.how != 0 && (last.how == 0 || e.at.After(last.at)) {
			last = e
		}
	}
	log := &v.table.returns
	if at, ok := log.hosts.Load(host); ok && v.time().Sub(at.(time.Time)) < period {
		consider(log.find(returnKey{"", host}))
		consider(log.find(returnKey{"", addr}))
		consider(log.find(returnKey{v.scope, addr}))
	}
	// Nothing runs when a reason expires, so the log learns of it only at the next edit.
	if v.status != nil {
		for _, name := range [...]string{host, addr} {
			if h := v.status.hosts[name]; h != nil && v.reasons(h) == 0 {
				consider(returnEntry{h.lastExpiry(), CameUp})
			}
		}
	}
	if last.how == 0 || v.time().Sub(last.at) >= period {
		return 0, 0
	}
	return last.how, max(v.time().Sub(last.at), 0)
}
