package strategy_test

import (
	"fmt"
	"log"
	"strings"

	"github.com/cachetier/cachetier/nexthop"
	"github.com/cachetier/cachetier/strategy"
)

const strategiesYAML = `
hosts:
  - &p1 {host: p1.example.com, protocol: [{port: 8080}]}
  - &p2 {host: p2.example.com, protocol: [{port: 8080}]}
strategies:
  - strategy: mid-tier
    policy: consistent_hash
    go_direct: false
    groups: [[*p1, *p2]]
  - strategy: uploads
    policy: first_live
    groups: [[*p2]]
`

func Example() {
	set, err := strategy.Parse("strategies.yaml", strings.NewReader(strategiesYAML))
	if err != nil {
		log.Fatal(err)
	}
	req := nexthop.Request{URL: nexthop.URL{Scheme: "http", Host: "example.com", Path: "/a"}}
	if mid, ok := set.Get("mid-tier"); ok {
		fmt.Println(mid.Route(req).Hops())
	}

	// Or let the request name its strategy.
	req.Strategy = "uploads"
	fmt.Println(set.Route(req).Hops())
	// Output:
	// [p2.example.com:8080 p1.example.com:8080]
	// [p2.example.com:8080 direct]
}
