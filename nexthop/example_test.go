package nexthop_test

import (
	"context"
	"errors"
	"fmt"
	"log"
	"log/slog"
	"net/http"
	"os"
	"strings"

	"github.com/cachetier/cachetier/hoststatus"
	"github.com/cachetier/cachetier/nexthop"
	"github.com/cachetier/cachetier/nexthop/nexthoptest"
	"github.com/cachetier/cachetier/parentconfig"
)

func ExampleNewPool() {
	pool, err := nexthop.NewPool(nexthop.Config{
		Groups: [][]nexthop.Parent{{{Host: "p1", Port: 80}, {Host: "p2", Port: 80}}},
		Retry:  nexthop.Retry{MarkdownCodes: []int{503}},
	}, nexthop.Options{})
	if err != nil {
		log.Fatal(err)
	}
	route := pool.Route(nexthop.Request{URL: nexthop.URL{Scheme: "http", Host: "example.com", Path: "/a"}})
	for hop, ok := route.Next(); ok; hop, ok = route.Next() {
		decision := route.Report(503) // as if the hop had answered so
		fmt.Println(hop, decision.Retry, decision.Reason)
		if !decision.Retry {
			break
		}
	}
	// Output:
	// p1:80 true markdown code
	// p2:80 false retry limit reached
}

func exampleRules() nexthop.Strategy {
	rules, err := parentconfig.Parse("parent.config", strings.NewReader("dest_domain=. parent=p1:80;p2:80 go_direct=false"))
	if err != nil {
		log.Fatal(err)
	}
	return rules
}

func ExampleTransport() {
	rules, network := exampleRules(), new(nexthoptest.Transport).Always("p1:80", nexthop.NoConnection)
	client := &http.Client{Transport: &nexthop.Transport{Strategy: rules, Base: network}}
	resp, err := client.Get("http://example.com/a")
	if err != nil {
		log.Fatal(err)
	}
	defer resp.Body.Close()
	hop, _ := nexthop.HopOf(resp)
	fmt.Println("served by", hop, "- may be stored:", !hop.NoCache)

	network.Always("p2:80", nexthop.Timeout)
	_, err = client.Get("http://example.com/a")
	var failure *nexthop.Error
	if errors.As(err, &failure) {
		for _, attempt := range failure.Attempts {
			fmt.Println(attempt.Hop, attempt.Outcome)
		}
	}
	// Output:
	// served by p2:80 - may be stored: true
	// p1:80 no connection
	// p2:80 timeout
}

func ExampleTrace() {
	logger := slog.New(slog.NewTextHandler(os.Stdout, &slog.HandlerOptions{ReplaceAttr: withoutTime}))
	trace := &nexthop.Trace{
		Retry: func(ctx context.Context, a nexthop.Attempt) {
			logger.InfoContext(ctx, "retrying", "hop", a.Hop, "reason", a.Decision.Reason)
		},
	}
	network := new(nexthoptest.Transport).Script("p1:80", nexthop.Broken)
	client := &http.Client{Transport: &nexthop.Transport{Strategy: exampleRules(), Base: network, Trace: trace}}
	if resp, err := client.Get("http://example.com/a"); err == nil {
		resp.Body.Close()
	}
	// Output: level=INFO msg=retrying hop=p1:80 reason="no answer"
}

func withoutTime(_ []string, a slog.Attr) slog.Attr {
	if a.Key == slog.TimeKey {
		return slog.Attr{}
	}
	return a
}

func ExampleWithRequest() {
	r, err := http.NewRequest(http.MethodGet, "http://example.com/a", nil)
	if err != nil {
		log.Fatal(err)
	}
	r = r.WithContext(nexthop.WithRequest(r.Context(), nexthop.Request{Strategy: "video", CacheKey: "/a/hd"}))
	req := nexthop.RequestFrom(r)
	fmt.Println(req.URL, req.Strategy, req.CacheKey)
	// Output: http://example.com/a video /a/hd
}

func ExampleReloader() {
	file := "dest_domain=. parent=p1:80"
	health := new(hoststatus.Table)
	loader := parentconfig.Loader{Options: nexthop.Options{Health: health}}
	live, err := nexthop.NewReloader(func() (nexthop.Strategy, error) {
		return loader.Parse("parent.config", strings.NewReader(file))
	})
	if err != nil {
		log.Fatal(err)
	}
	for _, file = range []string{"dest_domain=. parent=p2:80", "dest_domain=. parent="} {
		fmt.Println(live.Reload(), live.Route(nexthop.Request{}).Hops())
	}
	// Output:
	// <nil> [p2:80 direct]
	// parent.config:1: parent: the value is empty [p2:80 direct]
}

func ExampleChecks() {
	health := new(hoststatus.Table)
	pool, err := nexthop.NewPool(nexthop.Config{
		Groups: [][]nexthop.Parent{{{Host: "p1", Port: 80, HealthCheckURL: "http://p1/healthy"}}},
	}, nexthop.Options{Health: health})
	if err != nil {
		log.Fatal(err)
	}
	checker := &hoststatus.Checker{
		Table:  health,
		Checks: func() []hoststatus.Check { return nexthop.Checks(pool) },
	}
	// "go checker.Run(ctx)" would now probe this:
	fmt.Println(checker.Checks()[0].URL)
	// Output: http://p1/healthy
}

// byTenant is a Strategy of the caller's own.
type byTenant struct{ others nexthop.Strategy }

func (s byTenant) Route(req nexthop.Request) nexthop.Route {
	if req.Tag == "premium" {
		return nexthop.NewRoute(req, nexthop.Hop{Addr: "fast:80", Proxy: true}, nexthop.Hop{Direct: true})
	}
	return s.others.Route(req)
}

func ExampleStrategy() {
	s := byTenant{exampleRules()}
	fmt.Println(s.Route(nexthop.Request{Tag: "premium"}).Hops(), s.Route(nexthop.Request{}).Hops())
	// Output: [fast:80 direct] [p1:80 p2:80]
}

func ExampleTransport_wrap() {
	transport := &nexthop.Transport{Strategy: exampleRules(), Base: new(nexthoptest.Transport)}
	transport.Wrap = func(hop nexthop.Hop, next http.RoundTripper) http.RoundTripper {
		return roundTripFunc(func(r *http.Request) (*http.Response, error) {
			fmt.Println("asking", hop, "for", r.URL)
			return next.RoundTrip(r)
		})
	}
	resp, err := (&http.Client{Transport: transport}).Get("http://example.com/a")
	if err != nil {
		log.Fatal(err)
	}
	resp.Body.Close()
	// Output: asking p1:80 for http://example.com/a
}
