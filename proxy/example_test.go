package proxy_test

import (
	"log"
	"net/http"
	"net/netip"
	"net/url"
	"time"

	"github.com/cachetier/cachetier/proxy"
)

// A forward proxy for one network, with tunnels for https alone.
func ExampleHandler() {
	handler := &proxy.Handler{
		Allow:       []netip.Prefix{netip.MustParsePrefix("10.0.0.0/8")},
		AllowTunnel: func(_ string, port uint16) bool { return port == 443 },
	}
	server := &http.Server{
		Addr: ":3128", Handler: handler, ConnContext: proxy.ConnContext,
		ReadHeaderTimeout: 30 * time.Second, IdleTimeout: 2 * time.Minute,
	}
	log.Fatal(server.ListenAndServe())
}

// Middleware that chooses an origin for each site that it knows.
func ExampleWithReverse() {
	origins := map[string]*url.URL{"www.example.com": {Scheme: "http", Host: "origin.example.com"}}
	handler := new(proxy.Handler)

	http.HandleFunc("/", func(w http.ResponseWriter, r *http.Request) {
		origin, ok := origins[r.Host]
		if !ok {
			http.NotFound(w, r)
			return
		}
		r = r.WithContext(proxy.WithReverse(r.Context(), r.Host))
		proxy.SetOrigin(r, origin)
		handler.ServeHTTP(w, r)
	})
}
