package collapse_test

import (
	"fmt"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cachetier/cachetier/collapse"
)

func ExampleTransport() {
	transport := &collapse.Transport{Base: http.DefaultTransport}
	client := &http.Client{Transport: transport}
	defer client.CloseIdleConnections()

	var fetches, shared atomic.Int32
	origin := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		fetches.Add(1)
		for transport.Stats().Waiting < 10 { // stand in for a slow origin
			time.Sleep(time.Millisecond)
		}
		w.Header().Set("Cache-Control", "max-age=60")
	}))
	defer origin.Close()

	var wg sync.WaitGroup
	for range 10 {
		wg.Go(func() {
			resp, err := client.Get(origin.URL)
			if err != nil {
				log.Fatal(err)
			}
			defer resp.Body.Close()
			if collapse.Shared(resp) {
				shared.Add(1)
			}
		})
	}
	wg.Wait()
	fmt.Println(fetches.Load(), "fetched,", shared.Load(), "shared")
	// Output: 1 fetched, 9 shared
}

func ExampleHandler() {
	mux := http.NewServeMux()
	mux.HandleFunc("GET /report", func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Cache-Control", "max-age=10")
		fmt.Fprint(w, "a report that is costly to make")
	})
	handler := &collapse.Handler{Next: mux}

	server := httptest.NewServer(handler)
	defer server.Close()
	resp, err := server.Client().Get(server.URL + "/report")
	if err != nil {
		log.Fatal(err)
	}
	defer resp.Body.Close()
	body, err := io.ReadAll(resp.Body)
	if err != nil {
		log.Fatal(err)
	}
	fmt.Printf("%s, in %d flight\n", body, handler.Stats().Flights)
	// Output: a report that is costly to make, in 1 flight
}

type tenantKey struct{}

// A context value that decides the response must be made part of the key.
func ExampleDefaultKey() {
	options := collapse.Options{
		Key: func(req *http.Request) string {
			tenant, _ := req.Context().Value(tenantKey{}).(string)
			return collapse.DefaultKey(req) + tenant
		},
	}
	_ = &http.Client{Transport: &collapse.Transport{Options: options}}
}

// RFC 6585 forbids reusing a 429, but sharing one keeps a herd off an origin that
// has asked for less traffic.
func ExampleDefaultShareable() {
	shareable := func(resp *http.Response) bool {
		if resp.StatusCode == http.StatusTooManyRequests {
			as503 := *resp
			as503.StatusCode = http.StatusServiceUnavailable
			resp = &as503
		}
		return collapse.DefaultShareable(resp)
	}
	_ = &collapse.Transport{Options: collapse.Options{Shareable: shareable}}

	fmt.Println(shareable(&http.Response{StatusCode: http.StatusTooManyRequests}))
	fmt.Println(shareable(&http.Response{StatusCode: http.StatusTooManyRequests, Header: http.Header{"Set-Cookie": {"id=1"}}}))
	// Output:
	// true
	// false
}
