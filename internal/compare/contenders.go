package main

import (
	"fmt"
	"hash/crc32"
	"net/http"
	"net/http/httputil"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
)

// A contender is a reverse proxy that hashes each path to one of the parents.
type contender struct {
	name    string
	command func(listen string) []string
}

// contenders returns the stock ReverseProxy, the command, and whichever of nginx
// and HAProxy are installed. It keeps their files in dir.
func contenders(dir string, parents []string) []contender {
	write := func(name, text string) string {
		path := filepath.Join(dir, name)
		check(os.WriteFile(path, []byte(text), 0o600))
		return path
	}
	binary := filepath.Join(dir, "cachetier.exe")
	build := exec.Command("go", "-C", "../..", "build", "-o", binary, "./cmd/cachetier")
	build.Stderr = os.Stderr
	check(build.Run())
	config := write("parent.config", "dest_domain=. round_robin=consistent_hash go_direct=false parent="+strings.Join(parents, ";"))
	cachetier := func(flags ...string) func(string) []string {
		return func(listen string) []string {
			return append([]string{binary, "proxy", "-listen", listen, "-origin", "http://origin.example.com", "-config", config}, flags...)
		}
	}

	all := []contender{
		{name: "ReverseProxy", command: func(listen string) []string {
			return append([]string{must(os.Executable()), "-stock-proxy", listen}, parents...)
		}},
		{"cachetier", cachetier()},
		{"cachetier -collapse", cachetier("-collapse")},
		{name: "cachetier -access-log", command: cachetier("-access-log", filepath.Join(dir, "access.log"))},
	}
	if nginx, err := exec.LookPath("nginx"); err == nil {
		all = append(all, contender{name: "nginx", command: func(listen string) []string {
			text := fmt.Sprintf(nginxConfig, "server "+strings.Join(parents, "; server ")+";", listen)
			return []string{nginx, "-p", dir, "-e", "stderr", "-c", write("nginx.conf", text)}
		}})
	}
	if haproxy, err := exec.LookPath("haproxy"); err == nil {
		all = append(all, contender{name: "HAProxy", command: func(listen string) []string {
			text := fmt.Sprintf(haproxyConfig, listen)
			for i, parent := range parents {
				text += fmt.Sprintf("  server p%d %s\n", i, parent)
			}
			return []string{haproxy, "-db", "-f", write("haproxy.cfg", text)}
		}})
	}
	return all
}

const nginxConfig = `
daemon off;
master_process off;
pid nginx.pid;
events {}
http {
  access_log off;
  upstream parents {
    hash $uri consistent;
    %s
    keepalive 256;
  }
  server {
    listen %s;
    location / {
      proxy_pass http://parents;
      proxy_http_version 1.1;
      proxy_set_header Connection "";
      proxy_set_header X-Forwarded-For $proxy_add_x_forwarded_for;
    }
  }
}
`

const haproxyConfig = `
global
  nbthread 1
  maxconn 256
listen edge
  mode http
  bind %s
  option forwardfor
  timeout client 1m
  timeout server 1m
  timeout connect 1m
  balance uri
  hash-type consistent
`

// serveStockProxy is ReverseProxy at its cheapest: with kept connections and
// pooled buffers, and with no failover or timeouts.
func serveStockProxy(listen string, parents []string) {
	check(http.ListenAndServe(listen, &httputil.ReverseProxy{
		Rewrite: func(r *httputil.ProxyRequest) {
			r.SetXForwarded()
			r.Out.URL.Scheme = "http"
			r.Out.URL.Host = parents[crc32.ChecksumIEEE([]byte(r.In.URL.Path))%uint32(len(parents))]
		},
		Transport:  &http.Transport{MaxIdleConnsPerHost: costClients, DisableCompression: true},
		BufferPool: new(bufferPool),
	}))
}

type bufferPool struct{ pool sync.Pool }

type buffer [32 << 10]byte

func (p *bufferPool) Get() []byte {
	b, ok := p.pool.Get().(*buffer)
	if !ok {
		b = new(buffer)
	}
	return b[:]
}

func (p *bufferPool) Put(b []byte) { p.pool.Put((*buffer)(b)) }
