//go:build interop

package interop

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
)

// A site is a random config folder, with the names that it uses.
type site struct {
	*rand.Rand
	records map[string]string // as startATS takes them
	hosts   map[string]string
	parents []string
	files   map[string][]string
	from    []string // URLs that some rule is likely to match
}

func (s *site) oneOf(choices ...string) string { return choices[s.IntN(len(choices))] }

// maybe returns text one time in n.
func (s *site) maybe(n int, text string) string {
	if s.IntN(n) == 0 {
		return text
	}
	return ""
}

func (s *site) front() string  { return s.oneOf("www", "img", "api", "cdn") + ".front.test" }
func (s *site) origin() string { return s.oneOf("www", "img", "api") + ".origin.test" }

func (s *site) path(segments int) (path string) {
	for range segments {
		path += "/" + s.oneOf("a", "ab", "v", "vod", "x.y", "B")
	}
	return path
}

// newSite makes a folder. The low bits of the seed choose its main settings, so
// that any four seeds in a row cover them.
func newSite(seed uint64, rules int) *site {
	s := &site{Rand: rand.New(rand.NewPCG(seed, 15)), hosts: map[string]string{}, files: map[string][]string{}}
	for i, name := range []string{"www", "img", "api", "cdn"} {
		s.hosts[name+".front.test"], s.hosts[name+".origin.test"] = fmt.Sprint("127.2.0.", i+1), fmt.Sprint("127.2.1.", i+1)
		s.hosts["x"+name+".front.test"] = fmt.Sprint("127.2.2.", i+1)
	}
	for i := range 24 {
		name := fmt.Sprintf("p%d.parent.test", i)
		s.parents, s.hosts[name] = append(s.parents, name), fmt.Sprint("127.3.0.", i+1)
	}
	s.records = map[string]string{
		"url_remap.remap_required":                fmt.Sprint("INT ", seed&1),
		"url_remap.pristine_host_hdr":             fmt.Sprint("INT ", seed>>1&1),
		"reverse_proxy.enabled":                   s.oneOf("INT 0", "INT 1"),
		"http.cache.http":                         "INT 1",
		"http.cache.cache_urls_that_look_dynamic": s.oneOf("INT 0", "INT 1", "INT 0x1", "INT 1 # yes"),
		"http.uncacheable_requests_bypass_parent": s.oneOf("INT 0", "INT 1", "INT 1"),
		"http.no_dns_just_forward_to_parent":      s.oneOf("INT 0", "INT 0", "INT 0", "INT 0", "INT 1"),
		"http.parent_proxies":                     s.oneOf("STRING NULL", "STRING p0.parent.test:8001;p1.parent.test:8001"),
	}
	for _, name := range slices.Sorted(maps.Keys(s.records)) {
		s.add("records.config", "CONFIG proxy.config.%s %s", name, s.records[name])
	}
	s.add("cache.config", "dest_domain=origin.test prefix=v ttl-in-cache=1s")
	s.add("uncached.config", "CONFIG proxy.config.http.cache.range.lookup INT 0")
	s.addParents()
	s.add("remap.config", "map /ready http://www.origin.test/")
	s.addRules(rules)
	return s
}

func (s *site) add(file, format string, args ...any) {
	s.files[file] = append(s.files[file], strings.Split(fmt.Sprintf(format, args...), "\n")...)
}

func (s *site) group(format, separator string) string {
	var items []string
	for _, i := range s.Perm(len(s.parents))[:5] {
		items = append(items, fmt.Sprintf(format, s.parents[i]))
	}
	return strings.Join(items, separator)
}

func siteHashKeys() []string { return []string{"path", "path+query", "url", "hostname", "cache_key"} }

func (s *site) addParents() {
	for _, match := range []string{
		"dest_host=img.origin.test prefix=a", `url_regex=/x\.y/.*\sb`, "dest_host=api.origin.test port=7001 parent_is_proxy=false",
		"dest_domain=origin.test suffix=ts qstring=ignore", "dest_host=www.origin.test go_direct=false", "dest_host=img.origin.test", "dest_host=www.front.test",
	} {
		s.add("parent.config", `%s parent="%s" round_robin=consistent_hash`, match, s.group("%s:8001", ";"))
	}
	s.add("strategies.yaml", "strategies:")
	for _, key := range siteHashKeys() {
		s.add("strategies.yaml", "- {strategy: %s, policy: consistent_hash, hash_key: %[1]s, scheme: http, parent_is_proxy: %s, groups: [[%s]]}",
			key, s.oneOf("true", "true", "false"), s.group("{host: %s, protocol: [{scheme: http, port: 8001}]}", ", "))
	}
}

func (s *site) addRules(count int) {
	seen, file := map[string]bool{}, "remap.config"
	for i := range count {
		if i == count/2 {
			s.add(file, ".include rules.d")
		}
		if file = "remap.config"; count/2 <= i && i < count*3/4 {
			file = fmt.Sprintf("rules.d/%d.config", i%2)
		}
		kind := s.oneOf("map", "map", "map", "map", "map", "map_with_recv_port", "redirect", "redirect_temporary")
		host, port, path, origin := s.front(), s.maybe(6, ":7001"), s.path(1+s.IntN(3))+s.maybe(3, "/"), s.origin()
		if kind == "map_with_recv_port" {
			port = s.oneOf(fmt.Sprint(":", folderPort), fmt.Sprint(":", folderPort), "")
		}
		if i >= count-3 {
			path = "/"
		}
		s.from = append(s.from, host+strings.Replace(port, fmt.Sprint(":", folderPort), "", 1)+path)
		from := "http://" + host + port + path
		switch n := s.IntN(10); {
		case n == 0 && kind == "map" && path != "/":
			from = path
		case n <= 2:
			kind, origin = "regex_"+kind, s.oneOf(origin, "$1.origin.test")
			from = "http://" + s.oneOf(`^(www|img)\.front\.test$`, `(API|cdn)\.front`, `(www|cdn).*`) + port + path
		}
		if seen[kind+from] {
			continue
		}
		seen[kind+from] = true
		to := "http://" + origin + s.oneOf("", "", ":80", ":7001") + s.path(s.IntN(2)) + s.maybe(2, "/")
		s.add(file, "%s %s %s%s%s%s", kind, from, s.maybe(8, "\\\n\t"), to, s.options(kind), s.maybe(8, " # a note"))
	}
}

func (s *site) options(kind string) string {
	if strings.Contains(kind, "redirect") {
		return ""
	}
	options := s.maybe(3, " @strategy="+s.oneOf(siteHashKeys()...)) + s.maybe(3, " @plugin=conf_remap.so @pparam="+s.oneOf(
		"uncached.config", "proxy.config.url_remap.pristine_host_hdr="+s.oneOf("0", "1"), "proxy.config.http.cache.http=0",
		"proxy.config.http.uncacheable_requests_bypass_parent="+s.oneOf("0", "1"), "proxy.config.http.cache.cache_urls_that_look_dynamic="+s.oneOf("0", "1")))
	for s.IntN(5) < 2 {
		options += " @plugin=cachekey.so @pparam=--key-type=" + s.oneOf("cache_key", "parent_selection_url", "parent_selection_url", "cache_key,parent_selection_url")
		for range s.IntN(4) {
			options += " @pparam=--" + s.oneOf("remove-prefix", "canonical-prefix=true", "static-prefix=s~1", `capture-prefix=(\w+)\.(\w+)`,
				`capture-prefix-uri=/^([^?]*)/$1/`, "remove-path=yes", `capture-path=/(\w+)\/(v)?/$2-$1/`, `capture-path-uri=\.(ts|y)`, "separator=", "separator=_",
				"remove-all-params", "sort-params", "include-params=a,id", "exclude-params=b", "include-match-params=^[ab]", "exclude-match-params=d$", "uri-type=pristine")
		}
	}
	return options
}

func (s *site) request() folderLine {
	url := s.from[s.IntN(len(s.from))]
	if s.IntN(8) == 0 {
		url = s.maybe(2, "x") + s.front() + s.maybe(4, ":80") + "/" + s.maybe(3, "/")
	}
	url += s.oneOf("", "", "/", "x") + s.path(s.IntN(3)) + s.oneOf("", fmt.Sprint("/", s.IntN(1000), ".ts"), fmt.Sprint("/", s.IntN(1000))) +
		s.maybe(4, s.oneOf("/a%20b", "/a+b", ";v=1", ";", "/cgi", ".asp", "/~a,b")) +
		s.maybe(3, s.oneOf("?", "?b=2&a=1", "?id=7&id=7&", "?a&&d=1", fmt.Sprint("?a=", s.IntN(1000))))
	return folderLine{
		Method: s.oneOf("GET", "GET", "GET", "GET", "GET", "HEAD", "POST", "DELETE", "OPTIONS", "PATCH"),
		URL:    "http://" + url, OriginForm: s.IntN(2) == 0, Range: s.IntN(6) == 0,
	}
}
