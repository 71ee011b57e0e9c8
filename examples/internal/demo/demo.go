// Package demo has the stand-in servers of the examples. All are on loopback.
package demo

import (
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
)

// A Server is a running origin or parent. Close stops it.
type Server struct {
	*httptest.Server
	Addr string // host:port
}

// Serve starts a server.
func Serve(h http.Handler) Server {
	s := httptest.NewServer(h)
	return Server{s, s.Listener.Addr().String()}
}

// Origin starts a server whose every path has a short, cacheable body.
func Origin() Server {
	return Serve(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Cache-Control", "max-age=60")
		fmt.Fprintf(w, "content of %s", r.URL.Path)
	}))
}

// Parent starts a proxy that fetches everything from origin, and gives its own
// name in the response's Served-By.
func Parent(name string, origin Server) Server {
	return Serve(&httputil.ReverseProxy{
		Transport: origin.Client().Transport,
		Rewrite:   func(r *httputil.ProxyRequest) { r.Out.URL.Scheme, r.Out.URL.Host = "http", origin.Addr },
		ModifyResponse: func(resp *http.Response) error {
			resp.Header.Set("Served-By", name)
			return nil
		},
	})
}

// Describe reads and closes a response, and says what it held and who served it.
func Describe(resp *http.Response) (string, error) {
	defer resp.Body.Close()
	body, err := io.ReadAll(resp.Body)
	if parent := resp.Header.Get("Served-By"); parent != "" {
		return fmt.Sprintf("%q from %s", body, parent), err
	}
	return fmt.Sprintf("%q from the origin", body), err
}
