// Hierarchy starts an origin and three parents on loopback, routes requests
// through them by a config of each format, and then stops a parent.
package main

import (
	"context"
	"embed"
	"fmt"
	"io"
	"log"
	"net"
	"net/http"
	"os"
	"strings"

	"github.com/cachetier/cachetier/examples/internal/demo"
	"github.com/cachetier/cachetier/nexthop"
	"github.com/cachetier/cachetier/parentconfig"
	"github.com/cachetier/cachetier/proxy"
	"github.com/cachetier/cachetier/strategy"
)

//go:embed parent.config strategies.yaml
var configs embed.FS

func main() {
	if err := run(os.Stdout); err != nil {
		log.Fatal(err)
	}
}

func run(w io.Writer) error {
	rules, err := parentconfig.Loader{}.LoadFS(configs, "parent.config")
	if err != nil {
		return err
	}
	set, err := strategy.Loader{}.LoadFS(configs, "strategies.yaml")
	if err != nil {
		return err
	}

	origin := demo.Origin()
	defer origin.Close()
	servers := map[string]demo.Server{"www.example.com:80": origin}
	// The dialer stands in for DNS, so that the configs can have real names.
	base := &http.Transport{DialContext: func(ctx context.Context, network, addr string) (net.Conn, error) {
		return new(net.Dialer).DialContext(ctx, network, servers[addr].Addr)
	}}
	for _, name := range []string{"p1", "p2", "p3"} {
		parent := demo.Serve(&proxy.Handler{Name: name, Transport: base})
		defer parent.Close()
		servers[name+".example.net:8080"] = parent
	}
	byRules, bySet := &nexthop.Transport{Strategy: rules, Base: base}, &nexthop.Transport{Strategy: set, Base: base}
	defer byRules.CloseIdleConnections()
	defer bySet.CloseIdleConnections()

	if err := table(w, "With every parent up:", byRules, bySet); err != nil {
		return err
	}
	servers["p2.example.net:8080"].Close()
	return table(w, "\nWith p2 stopped, only its URLs move:", byRules, bySet)
}

func table(w io.Writer, title string, byRules, bySet *nexthop.Transport) error {
	const row = "  %-12s %-17s %s\n"
	fmt.Fprintln(w, title)
	fmt.Fprintf(w, row, "path", "parent.config", "strategies.yaml")
	for _, path := range []string{"/index.html", "/about.html", "/logo.png", "/main.js", "/intro.mp4", "/api/users"} {
		first, err := whoServes(byRules, path)
		if err != nil {
			return err
		}
		second, err := whoServes(bySet, path)
		if err != nil {
			return err
		}
		fmt.Fprintf(w, row, path, first, second)
	}
	return nil
}

// whoServes fetches a path, and names the hops that were tried.
func whoServes(transport *nexthop.Transport, path string) (string, error) {
	var hops []string
	ctx := nexthop.WithTrace(context.Background(), &nexthop.Trace{Done: func(_ context.Context, a nexthop.Attempt) {
		name, _, _ := strings.Cut(a.Hop.String(), ".")
		if a.Err != nil {
			name += " failed"
		}
		hops = append(hops, name)
	}})
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, "http://www.example.com"+path, nil)
	if err != nil {
		return "", err
	}
	resp, err := transport.RoundTrip(req)
	if err != nil {
		return "", err
	}
	defer resp.Body.Close()
	if resp.StatusCode != http.StatusOK {
		return "", fmt.Errorf("%s: %s", path, resp.Status)
	}
	return strings.Join(hops, ", "), nil
}
