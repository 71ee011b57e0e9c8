package atsconfig_test

import (
	"fmt"
	"runtime"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/cachetier/cachetier/atsconfig"
	"github.com/cachetier/cachetier/nexthop"
)

// A shape is a kind of large remap.config. Both formats take the rule's number.
type shape struct{ name, rule, url string }

func shapes() []shape {
	const plugins = ` @plugin=conf_remap.so @pparam=proxy.config.url_remap.pristine_host_hdr=1 @plugin=cachekey.so @pparam=--key-type=parent_selection_url` +
		` @pparam=--capture-path=/^([^.]*)/$1/ @pparam=--sort-params`
	return []shape{
		{"hosts", "map http://site%[1]d.example.com/ http://origin%[1]d.example.net/", "http://site%d.example.com/video/a.ts?b=1"},
		{"paths", "map http://www.example.com/%[1]d/ http://origin%[1]d.example.net/", "http://www.example.com/%d/video/a.ts?b=1"},
		{"patterns", `regex_map http://(.*)\.site%[1]d\.example\.com/ http://$1.origin%[1]d.example.net/`, "http://www.site%d.example.com/video/a.ts?b=1"},
		{"loose", `regex_map http://(.*)\.site%[1]d\.example\.(com|org)/ http://$1.origin%[1]d.example.net/`, "http://www.site%d.example.com/video/a.ts?b=1"},
		{"plugins", "map http://site%[1]d.example.com/ http://origin%[1]d.example.net/" + plugins, "http://site%d.example.com/video/a.ts?b=1"},
	}
}

// files gives each remap rule a parent.config rule of its own, as a CDN does.
func (s shape) files(rules int) files {
	var remap, parents strings.Builder
	for i := range rules {
		fmt.Fprintf(&remap, s.rule+"\n", i)
		fmt.Fprintf(&parents, "dest_domain=origin%d.example.net parent=p1:80;p2:80;p3:80;p4:80 round_robin=consistent_hash\n", i)
	}
	return files{"remap.config": remap.String(), "parent.config": parents.String(), "records.yaml": ""}
}

func liveHeap() float64 {
	var stats runtime.MemStats
	runtime.GC()
	runtime.ReadMemStats(&stats)
	return float64(stats.HeapAlloc)
}

func BenchmarkLoad(b *testing.B) {
	for _, s := range shapes() {
		b.Run(s.name, func(b *testing.B) {
			folder := s.files(10_000)
			before := liveHeap()
			var f *atsconfig.Folder
			b.ReportAllocs()
			for b.Loop() {
				f = folder.mustLoad(b, atsconfig.Loader{})
			}
			b.ReportMetric((liveHeap()-before)/(1<<20), "MiB-kept")
			require.Len(b, f.Rules(), 10_000)
		})
	}
}

// BenchmarkFirstHop spreads its requests evenly over all the remap rules. Its
// parent.config has one line, so that only remap.config grows.
func BenchmarkFirstHop(b *testing.B) {
	for _, s := range shapes() {
		for _, rules := range []int{10, 10_000} {
			b.Run(fmt.Sprint(s.name, "/", rules), func(b *testing.B) {
				folder := s.files(rules)
				folder["parent.config"] = ring
				f, urls := folder.mustLoad(b, atsconfig.Loader{}), make([]nexthop.URL, 10_000)
				for i := range urls {
					urls[i] = request(b, fmt.Sprintf(s.url, i*7919%rules)).URL
				}
				b.ReportAllocs()
				for i := 0; b.Loop(); i++ {
					route := f.Route(nexthop.Request{URL: urls[i%len(urls)]})
					if hop, _ := route.Next(); !hop.Proxy {
						b.Fatal("no parent")
					}
					route.Report(200)
				}
			})
		}
	}
}
