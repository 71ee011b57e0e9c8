package strategy_test

import (
	"fmt"
	"os"
	"strings"
	"testing"
	"testing/fstest"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/cachetier/cachetier/strategy"
)

func files(namesAndTexts ...string) fstest.MapFS {
	fsys := fstest.MapFS{}
	for i := 0; i < len(namesAndTexts); i += 2 {
		fsys[namesAndTexts[i]] = &fstest.MapFile{Data: []byte(namesAndTexts[i+1])}
	}
	return fsys
}

const (
	hostsFile = "hosts:\n- &a {host: a, protocol: [{port: 80}]}"
	useA      = "strategies:\n- {strategy: s, policy: first_live, groups: [[*a]]}"
)

func TestInclude(t *testing.T) {
	for name, fsys := range map[string]fstest.MapFS{
		"beside first": files("etc/main.yaml", "#include h.yaml\n"+useA, "etc/h.yaml", hostsFile, "h.yaml", "wrong: ["),
		"then the top": files("etc/main.yaml", "#include\tlib/h.yaml\n"+useA, "lib/h.yaml", hostsFile),
		"each once":    files("etc/main.yaml", "#include s.yaml\n#include ../etc/s.yaml", "etc/s.yaml", "#include main.yaml\n"+hostsFile+"\n"+useA),
		"at column 0":  files("etc/main.yaml", " #include absent\n#included\n# include absent\n"+hostsFile+"\n"+useA),
	} {
		set, err := strategy.Loader{}.LoadFS(fsys, "etc/main.yaml")
		require.NoError(t, err, name)
		assert.Equal(t, "a:80 direct", hops(set, request(0)), name)

		dir := t.TempDir()
		require.NoError(t, os.CopyFS(dir, fsys))
		t.Chdir(dir)
		set, err = strategy.Load("etc/main.yaml")
		require.NoError(t, err, name)
		assert.Equal(t, "a:80 direct", hops(set, request(0)), name)
	}
}

func TestErrorsNameTheOriginalFile(t *testing.T) {
	_, err := strategy.Loader{}.LoadFS(files(
		"main.yaml", "# one\n#include h.yaml\n"+strings.Replace(useA, "first_live", "x", 1),
		"h.yaml", "\n\n"+strings.Replace(hostsFile, "80", "0", 1)), "main.yaml")
	assert.Regexp(t, `^main.yaml:4: policy: .*\nh.yaml:4: port: `, err.Error())

	_, err = strategy.Loader{}.LoadFS(files("main.yaml", "#include a\n#include dir\n", "dir/x", ""), "main.yaml")
	assert.Regexp(t, `^main.yaml:1: .*no such file.*\nmain.yaml:2: .*not a regular file`, err.Error())

	_, err = strategy.Parse("f", strings.NewReader("#include go.mod"))
	assert.ErrorContains(t, err, "cannot include")
}

func TestIncludeDepth(t *testing.T) {
	fsys := files("33", hostsFile+"\n"+useA)
	for i := range 33 {
		fsys[fmt.Sprint(i)] = &fstest.MapFile{Data: fmt.Append(nil, "#include ", i+1)}
	}
	_, err := strategy.Loader{}.LoadFS(fsys, "1")
	require.NoError(t, err)
	_, err = strategy.Loader{}.LoadFS(fsys, "0")
	assert.EqualError(t, err, "32:1: #include is nested deeper than the limit of 32")
}

func TestDirectory(t *testing.T) {
	fsys := files("d/2.yaml", "#include absent\n"+useA, "d/10.yaml", hostsFile, "d/notes.txt", "[", "d/old.yaml/x", "[", "empty/x", "")
	set, err := strategy.Loader{}.LoadFS(fsys, "d")
	require.NoError(t, err)
	assert.Equal(t, "d/2.yaml:3", set.Pools()[0].Source().String())
	_, err = strategy.Loader{}.LoadFS(fsys, "empty")
	assert.ErrorContains(t, err, "no .yaml file")
}
