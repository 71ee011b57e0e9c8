package icp_test

import (
	"context"
	"fmt"
	"log"
	"net/http"
	"net/netip"
	"strings"

	"github.com/cachetier/cachetier/icp"
	"github.com/cachetier/cachetier/nexthop"
)

func ExampleParse() {
	config, err := icp.Parse("icp.config", strings.NewReader(`
mid.example.com:192.0.2.10:1:8080:3130:0:0.0.0.0:1:
edge2.example.com:192.0.2.21:2:8080:3130:0:0.0.0.0:1
`))
	if err != nil {
		log.Fatal(err)
	}
	for _, peer := range config.Peers {
		fmt.Println(peer, "parent:", peer.Parent)
	}
	fmt.Println(config.Warnings())
	// Output:
	// mid.example.com:3130 parent: true
	// edge2.example.com:3130 parent: false
	// [icp.config:3: ATS refuses a line with no final separator]
}

// holds stands for a look into a cache.
func holds(_ context.Context, url string) bool { return url == "http://example.com/logo.png" }

// A cache sends its misses to its peers first, and answers their queries.
func ExampleTransport() {
	ctx, cancel := context.WithCancel(context.Background())
	defer cancel()

	config, err := icp.Load("icp.config")
	if err != nil {
		log.Fatal(err)
	}
	node, err := icp.Listen(ctx, ":3130", icp.Options{Peers: config.Peers, Holds: holds})
	if err != nil {
		log.Fatal(err)
	}
	go func() { log.Print(node.Run(ctx)) }()
	client := &http.Client{Transport: &icp.Transport{Node: node, Base: &nexthop.Transport{}}}

	resp, err := client.Get("http://example.com/logo.png")
	if err != nil {
		log.Fatal(err)
	}
	defer resp.Body.Close()
	hop, _ := nexthop.HopOf(resp)
	fmt.Println("served by", hop)
}

// A node that no Transport uses only answers.
func ExampleListen() {
	ctx, cancel := context.WithCancel(context.Background())
	defer cancel()

	node, err := icp.Listen(ctx, "127.0.0.1:0", icp.Options{
		Allow: []netip.Prefix{netip.MustParsePrefix("127.0.0.0/8")},
		Holds: holds,
	})
	if err != nil {
		log.Fatal(err)
	}
	stopped := make(chan error)
	go func() { stopped <- node.Run(ctx) }()

	fmt.Println(icp.Ask(ctx, node.Addr().String(), "http://example.com/logo.png"))
	fmt.Println(icp.Ask(ctx, node.Addr().String(), "http://example.com/other.png"))
	cancel()
	fmt.Println(<-stopped)
	// Output:
	// HIT <nil>
	// MISS <nil>
	// context canceled
}
