package parentconfig_test

import (
	"fmt"
	"log"
	"strings"

	"github.com/cachetier/cachetier/hoststatus"
	"github.com/cachetier/cachetier/nexthop"
	"github.com/cachetier/cachetier/parentconfig"
)

func Example() {
	rules, err := parentconfig.Parse("parent.config", strings.NewReader(`
dest_domain=example.com prefix=/api go_direct=true
dest_domain=example.com parent="p1:8080;p2:8080" round_robin=consistent_hash
`))
	if err != nil {
		log.Fatal(err)
	}
	for _, path := range []string{"/api/users", "/a.jpg"} {
		route := rules.Route(nexthop.Request{URL: nexthop.URL{Scheme: "http", Host: "www.example.com", Path: path}})
		fmt.Println(path, route.Hops())
	}
	// Output:
	// /api/users [direct]
	// /a.jpg [p2:8080 p1:8080 direct]
}

func ExampleLoader() {
	health := new(hoststatus.Table)
	loader := parentconfig.Loader{
		Options:        nexthop.Options{Health: health, FailThreshold: 3},
		DefaultParents: []nexthop.Parent{{Host: "p1", Port: 8080}, {Host: "p2", Port: 8080}},
		Lenient:        true,
	}
	rules, err := loader.Parse("parent.config", strings.NewReader("dest_host=a.example parnet=p3:80"))
	if err != nil {
		log.Fatal(err)
	}
	health.SetDown("p1", hoststatus.Manual, 0)
	fmt.Println(rules.Warnings())
	fmt.Println(rules.Route(nexthop.Request{URL: nexthop.URL{Host: "a.example"}}).Hops())
	// Output:
	// [parent.config:1: skipped: unknown key "parnet"; did you mean "parent"?]
	// [p2:8080 direct]
}
