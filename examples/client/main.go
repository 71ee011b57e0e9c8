// Client puts parents under an http.Client, with a strategy built in Go.
package main

import (
	"context"
	"fmt"
	"io"
	"log"
	"net/http"
	"net/netip"
	"os"

	"github.com/cachetier/cachetier/examples/internal/demo"
	"github.com/cachetier/cachetier/nexthop"
)

func main() {
	if err := run(os.Stdout); err != nil {
		log.Fatal(err)
	}
}

func run(w io.Writer) error {
	origin := demo.Origin()
	defer origin.Close()
	primary, standby := demo.Parent("the primary", origin), demo.Parent("the standby", origin)
	defer standby.Close()
	primary.Close()

	pool, err := nexthop.NewPool(
		nexthop.Config{Groups: [][]nexthop.Parent{{parentAt(primary.Addr)}, {parentAt(standby.Addr)}}},
		nexthop.Options{FailThreshold: 2})
	if err != nil {
		return err
	}
	client := &http.Client{Transport: &nexthop.Transport{
		Strategy: pool,
		Trace: &nexthop.Trace{
			Retry:    func(_ context.Context, a nexthop.Attempt) { fmt.Fprintln(w, "  retrying after", a.Outcome) },
			Markdown: func(context.Context, nexthop.Attempt) { fmt.Fprintln(w, "  marked down") },
		},
	}}
	defer client.CloseIdleConnections()

	for _, path := range []string{"/1", "/2", "/3"} {
		fmt.Fprintln(w, "GET", path)
		resp, err := client.Get("http://www.example.com" + path)
		if err != nil {
			return err
		}
		text, err := demo.Describe(resp)
		if err != nil {
			return err
		}
		fmt.Fprintln(w, " ", text)
	}
	return nil
}

func parentAt(addr string) nexthop.Parent {
	ap := netip.MustParseAddrPort(addr)
	return nexthop.Parent{Host: ap.Addr().String(), Port: ap.Port()}
}
