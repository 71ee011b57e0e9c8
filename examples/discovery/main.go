// Discovery routes to parents that come and go while it runs, as they would with
// DNS SRV records, Consul or Kubernetes.
package main

import (
	"errors"
	"fmt"
	"io"
	"log"
	"net/http"
	"os"
	"slices"
	"time"

	"github.com/cachetier/cachetier/examples/internal/demo"
	"github.com/cachetier/cachetier/hoststatus"
	"github.com/cachetier/cachetier/nexthop"
)

func main() {
	if err := run(os.Stdout); err != nil {
		log.Fatal(err)
	}
}

// An instance is what a registry says about one parent.
type instance struct {
	id   string // stays the same when the parent restarts at another address
	addr string // host:port
}

// newPool builds the pool for the registry's latest answer.
func newPool(instances []instance, opts nexthop.Options) (*nexthop.Pool, error) {
	if len(instances) == 0 {
		return nil, errors.New("the registry lists no parent")
	}
	var parents []nexthop.Parent
	for _, in := range instances {
		parent, err := nexthop.ParseParent(in.addr)
		if err != nil {
			return nil, err
		}
		parent.HashName = in.id
		parents = append(parents, parent)
	}
	return nexthop.NewPool(nexthop.Config{Name: "mid-tier", Groups: [][]nexthop.Parent{parents}, Policy: nexthop.ConsistentHash}, opts)
}

func run(w io.Writer) error {
	origin := demo.Origin()
	defer origin.Close()
	servers, all := map[string]demo.Server{}, []instance{}
	for _, id := range []string{"a", "b", "c", "d"} {
		servers[id] = demo.Parent(id, origin)
		defer servers[id].Close()
		all = append(all, instance{id, servers[id].Addr})
	}
	registered := all[:3]

	// The example moves its own clock, so that it need not wait for the slow start.
	now := time.Now()
	opts := nexthop.Options{SlowStart: time.Minute, Health: &hoststatus.Table{Clock: func() time.Time { return now }}}
	live, err := nexthop.NewReloader(func() (nexthop.Strategy, error) {
		return newPool(registered, opts)
	})
	if err != nil {
		return err
	}
	transport := &nexthop.Transport{Strategy: live}
	defer transport.CloseIdleConnections()

	for _, step := range []struct {
		what   string
		change func()
	}{
		{"at the start", func() {}},
		{"a has crashed", servers["a"].Close},
		{"d has joined", func() { registered = all }},
		{"30 s later", func() { now = now.Add(30 * time.Second) }},
		{"60 s later", func() { now = now.Add(30 * time.Second) }},
		{"a is removed", func() { registered = all[1:] }},
		{"nobody is listed", func() { registered = nil }},
	} {
		step.change()
		if err := live.Reload(); err != nil {
			fmt.Fprintln(w, "keeping the old parents:", err)
		}
		served, err := fetchMany(transport)
		if err != nil {
			return err
		}
		fmt.Fprintf(w, "%s: served %v, down %v\n", step.what, served, downIn(live.Pools()[0], all))
	}
	return nil
}

// fetchMany gets the same URLs each time, and counts them by the parent that served.
func fetchMany(transport http.RoundTripper) (map[string]int, error) {
	client, served := &http.Client{Transport: transport}, map[string]int{}
	for i := range 120 {
		resp, err := client.Get(fmt.Sprint("http://www.example.com/", i))
		if err != nil {
			return nil, err
		}
		if _, err := demo.Describe(resp); err != nil {
			return nil, err
		}
		served[resp.Header.Get("Served-By")]++
	}
	return served, nil
}

func downIn(pool *nexthop.Pool, all []instance) (ids []string) {
	for _, status := range pool.Status() {
		if !status.Up() {
			ids = append(ids, all[slices.IndexFunc(all, func(in instance) bool { return in.addr == status.Addr })].id)
		}
	}
	return ids
}
