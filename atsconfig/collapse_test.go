package atsconfig_test

import (
	"bufio"
	"fmt"
	"net/http"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/cachetier/cachetier/atsconfig"
	"github.com/cachetier/cachetier/collapse"
	"github.com/cachetier/cachetier/proxy"
)

// unfinished starts a server that says who it is and what it was asked, and
// then leaves the response open, so that later requests can join its fetch.
func unfinished(t *testing.T, name string) (group string) {
	addr := listen(t, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		assert.NotContains(t, fmt.Sprint(r.Header), "Remap")
		w.Header().Set("Cache-Control", "public, max-age=600")
		fmt.Fprintln(w, name, r.Header.Get("X-Forwarded-Host"), r.URL.Path)
		assert.NoError(t, http.NewResponseController(w).Flush())
		<-t.Context().Done()
	}))
	_, port, _ := strings.Cut(addr, ":")
	return "groups: [[{host: 127.0.0.1, protocol: [{port: " + port + "}]}]]"
}

func TestCollapsingKeepsSitesAndRulesApartByDefault(t *testing.T) {
	for name, below := range map[string]func(*proxy.Handler) (http.Handler, func() collapse.Stats){
		"handler": func(p *proxy.Handler) (http.Handler, func() collapse.Stats) {
			c := &collapse.Handler{Next: p}
			return c, c.Stats
		},
		"transport": func(p *proxy.Handler) (http.Handler, func() collapse.Stats) {
			c := &collapse.Transport{Base: p.Transport}
			p.Transport = c
			return p, c.Stats
		},
	} {
		t.Run(name, func(t *testing.T) {
			const origins = "policy: first_live, parent_is_proxy: false, "
			f := files{
				"strategies.yaml": "strategies:\n- {strategy: eu, " + origins + unfinished(t, "eu") + "}\n" +
					"- {strategy: us, " + origins + unfinished(t, "us") + "}\n" +
					"- {strategy: raw, use_pristine: true, " + origins + unfinished(t, "raw") + "}",
				"remap.config": "map http://a/us/ http://o/ @strategy=us\nmap http://a/raw http://o/ @strategy=raw\nmap / http://o/ @strategy=eu",
			}.mustLoad(t, atsconfig.Loader{})
			next, stats := below(newProxy(t))
			addr := listen(t, f.Handler(next))
			for _, c := range [][3]string{
				{"a", "/x", "eu a /x"}, {"b", "/x", "eu b /x"}, {"a", "/us/x", "us a /x"},
				{"a", "/raw/x", "raw a /raw/x"}, {"a", "/rawx", "raw a /rawx"}, {"a", "/x", "eu a /x"},
			} {
				resp, _, _ := send(t, addr, "GET "+c[1], c[0])
				got, _ := bufio.NewReader(resp.Body).ReadString('\n')
				assert.Equal(t, c[2]+"\n", got)
			}
			assert.EqualValues(t, 5, stats().Flights, "the last request is like the first, and shares its fetch")
		})
	}
}

func TestCollapsingKeepsSitesApartBelowTwoFolders(t *testing.T) {
	outer := files{"remap.config": "map http://a/ http://mid/\nmap http://b/ http://mid/"}.mustLoad(t, atsconfig.Loader{})
	inner := files{"remap.config": "map http://mid/ http://o/"}.mustLoad(t, atsconfig.Loader{})
	addr := listen(t, outer.Handler(inner.Handler(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		fmt.Fprintf(w, "%q\n", collapse.DefaultKey(r))
	}))))
	keyOf := func(host string) string {
		resp, _, _ := send(t, addr, "GET /x", host)
		assert.Equal(t, http.StatusOK, resp.StatusCode)
		key, _ := bufio.NewReader(resp.Body).ReadString('\n')
		return key
	}
	a := keyOf("a")
	assert.NotEqual(t, a, keyOf("b"))
	assert.Equal(t, a, keyOf("a"))
}
