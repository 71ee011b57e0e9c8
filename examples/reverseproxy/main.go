// Reverseproxy runs two edge proxies. Each rewrites the URL, picks a strategy by
// name, and stacks CARP, collapsing and parents.
package main

import (
	"fmt"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"os"
	"strings"

	"github.com/cachetier/cachetier/carp"
	"github.com/cachetier/cachetier/collapse"
	"github.com/cachetier/cachetier/examples/internal/demo"
	"github.com/cachetier/cachetier/hoststatus"
	"github.com/cachetier/cachetier/nexthop"
	"github.com/cachetier/cachetier/proxy"
	"github.com/cachetier/cachetier/strategy"
)

func main() {
	if err := run(os.Stdout); err != nil {
		log.Fatal(err)
	}
}

// newEdge stacks the parts. CARP is outermost, so that all the array's requests
// for a URL meet at its owner. Collapsing makes one fetch of them there. Parents
// are innermost, so that a failover happens once for the whole crowd.
func newEdge(node *carp.Node, strategies nexthop.Strategy) http.Handler {
	return &proxy.Handler{
		Middleware: func(next http.Handler) http.Handler { return &carp.Handler{Node: node, Next: next} },
		Rewrite:    rewrite,
		Transport:  &collapse.Transport{Base: &nexthop.Transport{Strategy: strategies}},
	}
}

// rewrite does the work of remap.config: it names the origin and the strategy.
// The strategy follows from the URL, so collapsing's default key is enough.
func rewrite(r *httputil.ProxyRequest) {
	proxy.SetOrigin(r.Out, &url.URL{Scheme: "http", Host: "origin.example.com"})
	facts := nexthop.RequestFrom(r.In)
	facts.Strategy = "pages"
	if strings.HasPrefix(facts.URL.Path, "/video/") {
		facts.Strategy = "video"
	}
	r.Out = r.Out.WithContext(nexthop.WithRequest(r.Out.Context(), facts))
}

const strategiesYAML = `
strategies:
  - {strategy: pages, policy: consistent_hash, go_direct: false, groups: [[{host: 127.0.0.1, protocol: [{port: %s}]}]]}
  - {strategy: video, policy: consistent_hash, go_direct: false, groups: [[{host: 127.0.0.1, protocol: [{port: %s}]}]]}
`

func run(w io.Writer) error {
	origin := demo.Origin()
	defer origin.Close()
	pages, video := demo.Parent("the pages parent", origin), demo.Parent("the video parent", origin)
	defer pages.Close()
	defer video.Close()
	port := func(s demo.Server) string { return strings.TrimPrefix(s.Addr, "127.0.0.1:") }
	set, err := strategy.Parse("strategies.yaml", strings.NewReader(fmt.Sprintf(strategiesYAML, port(pages), port(video))))
	if err != nil {
		return err
	}

	edges := []*httptest.Server{httptest.NewUnstartedServer(nil), httptest.NewUnstartedServer(nil)}
	array := fmt.Sprintf("[Servers]\n%s\n%s\n[Values]\nhealthcheck=http://{host}:{port}/\n", edges[0].Listener.Addr(), edges[1].Listener.Addr())
	var nodes []*carp.Node
	for _, edge := range edges {
		defer edge.Close()
		node, err := newNode(array, edge.Listener.Addr().String())
		if err != nil {
			return err
		}
		nodes, edge.Config.Handler = append(nodes, node), newEdge(node, set)
		edge.Start() // a lasting proxy would now call node.Run, for health checks
	}

	for _, path := range []string{"/index.html", "/video/1.ts"} {
		for i, edge := range edges {
			text, err := get(edge, path)
			if err != nil {
				return err
			}
			fmt.Fprintf(w, "edge %d: %s\n", i+1, text)
		}
	}
	fmt.Fprintln(w, "requests passed to the other edge, which owns the URL:", nodes[0].Stats().Forwarded+nodes[1].Stats().Forwarded)
	return nil
}

func newNode(config, addr string) (*carp.Node, error) {
	self, err := hoststatus.ParseSelf(addr)
	if err != nil {
		return nil, err
	}
	loader := carp.Loader{Options: nexthop.Options{Self: self}}
	return carp.NewNode(func() (*carp.Array, error) { return loader.Parse("carp.config", strings.NewReader(config)) })
}

func get(edge *httptest.Server, path string) (string, error) {
	req, err := http.NewRequest(http.MethodGet, edge.URL+path, nil)
	if err != nil {
		return "", err
	}
	req.Host = "www.example.com"
	resp, err := edge.Client().Do(req)
	if err != nil {
		return "", err
	}
	return demo.Describe(resp)
}
