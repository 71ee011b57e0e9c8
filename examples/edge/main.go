// Edge is a whole reverse proxy: it collapses concurrent requests, routes the
// rest by parent.config, and logs each one. It runs against a parent and an
// origin on loopback.
package main

import (
	"fmt"
	"log"
	"net/http"
	"net/url"
	"strings"

	"github.com/cachetier/cachetier/collapse"
	"github.com/cachetier/cachetier/examples/internal/demo"
	"github.com/cachetier/cachetier/nexthop"
	"github.com/cachetier/cachetier/parentconfig"
	"github.com/cachetier/cachetier/proxy"
)

func main() {
	if err := run(); err != nil {
		log.Fatal(err)
	}
}

func run() error {
	origin := demo.Origin()
	defer origin.Close()
	parent := demo.Parent("the parent", origin)
	defer parent.Close()
	config := strings.NewReader("dest_domain=example.com go_direct=false parent=" + parent.Addr)

	rules, err := parentconfig.Parse("parent.config", config)
	if err != nil {
		return err
	}
	edge := &proxy.Handler{
		Origin:    &url.URL{Scheme: "http", Host: "origin.example.com"},
		Transport: &collapse.Transport{Base: &nexthop.Transport{Strategy: rules}},
	}
	edge.Done = func(r *http.Request, result proxy.Result) {
		hop, ok := nexthop.HopOf(result.Response)
		fmt.Printf("%s %q: status %d, %d bytes, from a parent: %t\n", r.Method, r.URL.Path, result.Status, result.Sent, ok && !hop.Direct)
	}

	server := demo.Serve(edge) // a lasting proxy would give it to an http.Server
	defer server.Close()
	resp, err := server.Client().Get(server.URL + "/index.html")
	if err != nil {
		return err
	}
	text, err := demo.Describe(resp)
	fmt.Println(text)
	return err
}
