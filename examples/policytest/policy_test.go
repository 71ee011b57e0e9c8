package policytest

import (
	"testing"
	"time"

	"github.com/cachetier/cachetier/nexthop"
	"github.com/cachetier/cachetier/nexthop/nexthoptest"
	"github.com/cachetier/cachetier/parentconfig"
)

const p1, p2 = "p1.example.net:80", "p2.example.net:80"

func load(t *testing.T) nexthop.Strategy {
	rules, err := parentconfig.Load("parent.config")
	if err != nil {
		t.Fatal(err)
	}
	return rules
}

func TestRoutes(t *testing.T) {
	rules := load(t)
	nexthoptest.New(t, rules).Get("http://example.com/api/users").WantHops("direct")
	nexthoptest.New(t, rules).Down("p1.example.net").Get("http://example.com/a").WantHops(p2)
	nexthoptest.New(t, rules).At(time.Date(2030, 1, 1, 2, 30, 0, 0, time.UTC)).Get("http://example.com/a").WantFirst("night.example.net:80")
}

func TestTheOriginIsShielded(t *testing.T) {
	nexthoptest.New(t, load(t)).Spread("http://example.com/video/*.ts", 5000).WantShare(p1, 0.75, 0.03).WantNeverDirect()
}

func TestFailover(t *testing.T) {
	policy := nexthoptest.New(t, load(t))
	for range 9 {
		policy.Get("http://example.com/a").Replies(503).WantTried(p1, p2).WantStatus(200)
	}
	policy.Get("http://example.com/a").Replies(nexthop.NoConnection).WantMarkdowns(p1)
	policy.Get("http://example.com/a").WantHops(p2)
	policy.Advance(5*time.Minute).Get("http://example.com/a").WantHops(p1, p2)
}

func TestAPOSTIsNotSentTwice(t *testing.T) {
	nexthoptest.New(t, load(t)).Do("http://example.com/a", nexthop.Request{Method: "POST"}).
		Replies(nexthop.Timeout).WantReasons(nexthop.NotRepeatable)
}
