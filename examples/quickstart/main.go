// Quickstart fetches a URL through a parent that a parent.config names. It needs
// no other file, so it can start a module of your own.
package main

import (
	"fmt"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"os"
	"strings"

	"github.com/cachetier/cachetier/nexthop"
	"github.com/cachetier/cachetier/parentconfig"
)

func main() {
	parent := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		fmt.Fprintln(w, "the parent was asked for", r.RequestURI)
	}))
	defer parent.Close()
	config := strings.NewReader("dest_domain=example.com go_direct=false parent=" + parent.Listener.Addr().String())

	rules, err := parentconfig.Parse("parent.config", config)
	if err != nil {
		log.Fatal(err) // every problem, as file:line: cause
	}
	client := &http.Client{Transport: &nexthop.Transport{Strategy: rules}}
	resp, err := client.Get("http://example.com/a")
	if err != nil {
		log.Fatal(err)
	}
	defer resp.Body.Close()
	if _, err := io.Copy(os.Stdout, resp.Body); err != nil {
		log.Fatal(err)
	}
}
