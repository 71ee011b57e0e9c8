// Herd sends a crowd of requests for one object to a slow origin on loopback,
// first through a plain transport and then through a collapsing one, and prints
// how many fetches the origin saw.
package main

import (
	"errors"
	"fmt"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cachetier/cachetier/collapse"
)

const (
	clients = 100
	segment = "a video segment"
)

func main() {
	if err := run(os.Stdout); err != nil {
		log.Fatal(err)
	}
}

func run(w io.Writer) error {
	plain := &http.Transport{}
	defer plain.CloseIdleConnections()
	fetches, err := stampede(plain)
	if err != nil {
		return err
	}
	fmt.Fprintf(w, "plain:     requests=%d fetches=%d\n", clients, fetches)

	collapsing := &collapse.Transport{Base: plain}
	if fetches, err = stampede(collapsing); err != nil {
		return err
	}
	fmt.Fprintf(w, "collapsed: requests=%d fetches=%d shared=%d\n", clients, fetches, collapsing.Stats().Shared)
	return nil
}

// stampede has every client ask a new origin for the segment at once, and
// returns the number of fetches that reached it.
func stampede(transport http.RoundTripper) (int64, error) {
	var fetches atomic.Int64
	var started, finished sync.WaitGroup
	started.Add(clients)
	origin := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		fetches.Add(1)
		started.Wait()
		time.Sleep(400 * time.Millisecond) // the origin is slow
		w.Header().Set("Cache-Control", "max-age=60")
		fmt.Fprint(w, segment)
	}))
	defer origin.Close()

	client := &http.Client{Transport: transport, Timeout: 30 * time.Second}
	errs := make([]error, clients)
	for i := range clients {
		finished.Go(func() {
			started.Done()
			errs[i] = download(client, origin.URL+"/segment-1.ts")
		})
	}
	finished.Wait()
	return fetches.Load(), errors.Join(errs...)
}

func download(client *http.Client, url string) error {
	resp, err := client.Get(url)
	if err != nil {
		return err
	}
	defer resp.Body.Close()
	body, err := io.ReadAll(resp.Body)
	if err == nil && string(body) != segment {
		return fmt.Errorf("got %q, want %q", body, segment)
	}
	return err
}
