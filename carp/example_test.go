package carp_test

import (
	"context"
	"fmt"
	"log"
	"net"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"strings"

	"github.com/cachetier/cachetier/carp"
	"github.com/cachetier/cachetier/hoststatus"
	"github.com/cachetier/cachetier/nexthop"
)

func ExampleParse() {
	array, err := carp.Parse("carp.config", strings.NewReader(`
[Servers]
cache1.example.com:8080
cache2.example.com:8080
cache3.example.com:8080 weight=2

[Values]
healthcheck=http://{host}:{port}/healthy
`))
	if err != nil {
		log.Fatal(err)
	}
	r := httptest.NewRequest(http.MethodGet, "https://www.example.com/logo.png", nil)
	fmt.Println(array.Route(nexthop.RequestFrom(r)).Hops())
	// Output: [cache3.example.com:8080 cache2.example.com:8080 cache1.example.com:8080]
}

func ExampleArray_Owners() {
	array, err := carp.NewArray(carp.Config{
		Members: []carp.Member{
			{Host: "east1", Group: 1}, {Host: "east2", Group: 1},
			{Host: "west1", Group: 2}, {Host: "west2", Group: 2},
		},
		Replicas: 2,
	}, nexthop.Options{})
	if err != nil {
		log.Fatal(err)
	}
	req := nexthop.Request{URL: nexthop.URL{Host: "www.example.com", Path: "/logo.png"}}
	fmt.Println(array.Owners(req))
	// Output: [east2:80 west1:80]
}

// A member of an array, in front of one origin.
func ExampleHandler() {
	ctx := context.Background()
	self, _ := hoststatus.ParseSelf("cache1.example.com:8080")
	loader := carp.Loader{Options: nexthop.Options{Self: self}}
	node, err := carp.NewNode(func() (*carp.Array, error) { return loader.Load("carp.config") })
	if err != nil {
		log.Fatal(err)
	}
	handler := &carp.Handler{
		Node: node,
		Remap: func(r *http.Request) bool {
			r.URL.Scheme, r.URL.Host = "http", "origin.example.com"
			return true
		},
		Next: &httputil.ReverseProxy{Rewrite: func(*httputil.ProxyRequest) {}},
	}
	listener, err := net.Listen("tcp", ":8080")
	if err != nil {
		log.Fatal(err)
	}
	go func() { log.Print(node.Run(ctx)) }()
	log.Fatal(http.Serve(listener, handler))
}

func ExamplePlacementOf() {
	// This host is the array's only member, so it owns everything.
	node, err := carp.NewNode(func() (*carp.Array, error) {
		cfg := carp.Config{Members: []carp.Member{{Host: "cache1"}}, HealthCheck: "http://{host}/healthy"}
		return carp.NewArray(cfg, nexthop.Options{Self: hoststatus.Self{Names: []string{"cache1"}}})
	})
	if err != nil {
		log.Fatal(err)
	}
	cache := http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		if p, _ := carp.PlacementOf(r.Context()); p.MayStore {
			fmt.Println("storing", r.URL)
		}
	})
	handler := &carp.Handler{Node: node, Next: cache}
	handler.ServeHTTP(httptest.NewRecorder(), httptest.NewRequest(http.MethodGet, "/logo.png", nil))
	// Output: storing http://example.com/logo.png
}

// A client that is no member sends each request straight to its owner.
func ExampleTransport() {
	member := httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		fmt.Println("the member got", r.Host+r.URL.Path)
	}))
	defer member.Close()
	config := "[Servers]\n" + member.URL + "\n[Values]\nhealthcheck=http://{host}:{port}/healthy\n"
	node, err := carp.NewNode(func() (*carp.Array, error) { return carp.Parse("carp.config", strings.NewReader(config)) })
	if err != nil {
		log.Fatal(err)
	}

	client := &http.Client{Transport: &carp.Transport{Node: node}}
	defer client.CloseIdleConnections()
	resp, err := client.Get("http://www.example.test/logo.png")
	if err != nil {
		log.Print(err)
		return
	}
	defer resp.Body.Close()
	p, _ := carp.PlacementOf(resp.Request.Context())
	fmt.Println(p.Status())
	// Output:
	// the member got www.example.test/logo.png
	// CARP_FORWARDED
}
