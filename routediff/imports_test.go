package routediff_test

import (
	"os/exec"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// A program's go.sum lists only the modules that it needs, so one more here
// would stop its build.
func TestComparingAndTestingNeedNoParser(t *testing.T) {
	list := exec.CommandContext(t.Context(), "go", "list", "-deps", "-f", "{{with .Module}}{{if not .Main}}{{.Path}}{{end}}{{end}}", ".", "../nexthop/nexthoptest")
	modules, err := list.Output()
	require.NoError(t, err)
	assert.Equal(t, []string{"github.com/dgryski/go-jump"}, strings.Fields(string(modules)))
}
