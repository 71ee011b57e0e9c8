// Ownloop follows a route by hand, as a proxy with its own way of sending would.
package main

import (
	"errors"
	"fmt"
	"io"
	"log"
	"net/http"
	"net/url"
	"os"
	"strings"

	"github.com/cachetier/cachetier/examples/internal/demo"
	"github.com/cachetier/cachetier/nexthop"
	"github.com/cachetier/cachetier/parentconfig"
)

func main() {
	if err := run(os.Stdout); err != nil {
		log.Fatal(err)
	}
}

func run(w io.Writer) error {
	origin := demo.Origin()
	defer origin.Close()
	good := demo.Parent("the third parent", origin)
	defer good.Close()
	busy := demo.Serve(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(http.StatusServiceUnavailable) }))
	defer busy.Close()
	stopped := demo.Parent("the first parent", origin)
	stopped.Close()

	rules, err := parentconfig.Parse("parent.config", strings.NewReader(fmt.Sprintf(
		`dest_domain=. parent="%s;%s;%s" parent_retry=both go_direct=false`, stopped.Addr, busy.Addr, good.Addr)))
	if err != nil {
		return err
	}
	r, err := http.NewRequest(http.MethodGet, "http://www.example.com/a", nil)
	if err != nil {
		return err
	}
	resp, err := forward(w, rules, r)
	if err != nil {
		return err
	}
	text, err := demo.Describe(resp)
	fmt.Fprintln(w, "got", text)
	return err
}

// forward returns the last response that any hop gave.
func forward(w io.Writer, rules nexthop.Strategy, r *http.Request) (*http.Response, error) {
	var last *http.Response
	route := rules.Route(nexthop.RequestFrom(r))
	for hop, ok := route.Next(); ok; hop, ok = route.Next() {
		inFlight := route.Track()
		resp, err := send(hop, r)
		if err != nil {
			inFlight.End()
		} else {
			resp.Body = trackedBody{resp.Body, &inFlight}
			if last != nil {
				last.Body.Close()
			}
			last = resp
		}
		outcome := nexthop.OutcomeOf(resp, err)
		decision := route.Report(outcome)
		fmt.Fprintf(w, "%s: retry=%t (%s)\n", outcome, decision.Retry, decision.Reason)
		if !decision.Retry {
			break
		}
	}
	if last == nil {
		return nil, errors.New("no hop answered")
	}
	return last, nil
}

// A trackedBody keeps its request counted as load on the parent until it is
// closed. Only bounded load and the figures in Pool.Status need that.
type trackedBody struct {
	io.ReadCloser
	inFlight *nexthop.InFlight
}

func (b trackedBody) Close() error {
	b.inFlight.End()
	return b.ReadCloser.Close()
}

// send is your own way of reaching a hop. This one knows only plain proxies and
// direct, and takes no care of a request's body; nexthop.Transport does the rest.
func send(hop nexthop.Hop, r *http.Request) (*http.Response, error) {
	transport := &http.Transport{DisableKeepAlives: true}
	if hop.Proxy {
		transport.Proxy = http.ProxyURL(&url.URL{Scheme: "http", Host: hop.Addr})
	}
	return transport.RoundTrip(r)
}
