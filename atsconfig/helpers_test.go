package atsconfig_test

import (
	"fmt"
	"strings"
	"testing"
	"testing/fstest"

	"github.com/stretchr/testify/require"

	"github.com/cachetier/cachetier/atsconfig"
	"github.com/cachetier/cachetier/internal/dryrun"
	"github.com/cachetier/cachetier/nexthop"
)

// files maps the names of a folder's files to their text.
type files map[string]string

func (f files) load(l atsconfig.Loader) (*atsconfig.Folder, error) {
	fsys := fstest.MapFS{}
	for name, text := range f {
		fsys[name] = &fstest.MapFile{Data: []byte(text)}
	}
	return l.LoadFS(fsys, ".")
}

func (f files) mustLoad(t testing.TB, l atsconfig.Loader) *atsconfig.Folder {
	t.Helper()
	folder, err := f.load(l)
	require.NoError(t, err, f)
	return folder
}

const (
	ring       = `dest_domain=. parent="p1:80;p2:80;p3:80" round_robin=consistent_hash`
	strategies = `hosts: [&s {host: s1, protocol: [{port: 80}]}]
strategies:
- {strategy: path, policy: consistent_hash, groups: [[*s]]}
- {strategy: origins, policy: first_live, parent_is_proxy: false, groups: [[*s]]}
- {strategy: key, policy: consistent_hash, hash_key: cache_key, groups: [[*s]]}
- {strategy: host, policy: consistent_hash, hash_key: hostname, groups: [[*s]]}
- {strategy: cache, policy: consistent_hash, hash_key: url, hash_url: cache, groups: [[*s]]}
- {strategy: parent, policy: consistent_hash, hash_key: path+query, hash_url: parent, groups: [[*s]]}
`
)

// folderOf loads a remap.config beside the parents and strategies above. Each
// setting is name=value, without "proxy.config.".
func folderOf(t testing.TB, version atsconfig.Version, remap string, settings ...string) *atsconfig.Folder {
	t.Helper()
	l := atsconfig.Loader{Version: version, Settings: map[string]string{}}
	for _, s := range settings {
		name, value, _ := strings.Cut(s, "=")
		l.Settings["proxy.config."+name] = value
	}
	return files{"remap.config": remap, "parent.config": ring, "strategies.yaml": strategies}.mustLoad(t, l)
}

// request reads a URL, which may come after a method and a blank.
func request(t testing.TB, text string) nexthop.Request {
	t.Helper()
	method, url, ok := strings.Cut(text, " ")
	if !ok {
		method, url = "", text
	}
	u, err := nexthop.ParseURL(url)
	require.NoError(t, err)
	return nexthop.Request{Method: method, URL: u}
}

// result is the rewritten URL, or the status and any location.
func result(f *atsconfig.Folder, req nexthop.Request) string {
	m := f.Map(req)
	if m.Status != 0 {
		return strings.TrimSpace(fmt.Sprint(m.Status, " ", m.Location))
	}
	return m.Request.URL.String()
}

func hops(s nexthop.Strategy, req nexthop.Request) string {
	return strings.Join(dryrun.Names(s.Route(req).Hops()), " ")
}
