package hoststatus

import (
	"cmp"
	"maps"
	"slices"
	"time"
)

// A CheckResult is how a host's latest active check ended. One result need not
// change the host's status; see Rise and Fall in [Checker].
type CheckResult struct {
	Host    string    `json:"host"`
	Time    time.Time `json:"time"` // when the check ended
	Healthy bool      `json:"healthy"`
	Error   string    `json:"error,omitempty"` // why it failed
}

// CheckResults lists the latest result of each host that a [Checker] has
// checked, by host. A result is dropped when the host's check goes away.
func (t *Table) CheckResults() []CheckResult {
	t.mu.Lock()
	defer t.mu.Unlock()
	return slices.SortedFunc(maps.Values(t.checks), func(a, b CheckResult) int { return cmp.Compare(a.Host, b.Host) })
}

func (t *Table) setCheckResult(host string, err error) {
	r := CheckResult{Host: host, Time: t.Now(), Healthy: err == nil}
	if err != nil {
		r.Error = err.Error()
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.checks == nil {
		t.checks = map[string]CheckResult{}
	}
	t.checks[host] = r
}

func (t *Table) dropCheckResult(host string) {
	t.mu.Lock()
	defer t.mu.Unlock()
	delete(t.checks, host)
}
