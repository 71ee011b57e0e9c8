package interop

import (
	"encoding/json"
	"net/netip"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/cachetier/cachetier/hoststatus"
	"github.com/cachetier/cachetier/internal/dryrun"
	"github.com/cachetier/cachetier/nexthop"
	"github.com/cachetier/cachetier/parentconfig"
	"github.com/cachetier/cachetier/strategy"
)

const goldenPath = "testdata/routing.json"

// A recording is a pair of configs, and where Traffic Server sent some requests.
type recording struct {
	Source       string     `json:"source"`
	ParentConfig []string   `json:"parent_config"`
	Strategies   []string   `json:"strategies_yaml"`
	Down         []string   `json:"down"`
	Requests     []exchange `json:"requests,omitempty"`
}

// An exchange is one request. Every hop tried but the last answered 404.
type exchange struct {
	Method   string     `json:"method"`
	URL      string     `json:"url"`
	Client   netip.Addr `json:"client"`
	Dest     netip.Addr `json:"dest"`
	Strategy string     `json:"strategy,omitempty"`
	Tried    []string   `json:"tried"`
}

// A model is this module's reading of a recording's configs.
type model struct {
	rules *parentconfig.Rules
	set   *strategy.Set
}

func newModel(t *testing.T, rec *recording) model {
	t.Helper()
	opts := nexthop.Options{Health: new(hoststatus.Table), ATS9: strings.Contains(rec.Source, " 9.")}
	for _, host := range rec.Down {
		opts.Health.SetDown(host, hoststatus.Manual, 0)
	}
	rules, err := parentconfig.Loader{Options: opts}.Parse("parent.config", strings.NewReader(strings.Join(rec.ParentConfig, "\n")))
	require.NoError(t, err)
	set, err := strategy.Loader{Options: opts}.Parse("strategies.yaml", strings.NewReader(strings.Join(rec.Strategies, "\n")))
	require.NoError(t, err)
	return model{rules, set}
}

func (m model) request(t *testing.T, e exchange) (nexthop.Strategy, nexthop.Request) {
	t.Helper()
	u, err := nexthop.ParseURL(e.URL)
	require.NoError(t, err)
	req := nexthop.Request{
		Method: e.Method, URL: u, Client: e.Client, Strategy: e.Strategy,
		Resolve: func(string) []netip.Addr { return []netip.Addr{e.Dest} },
	}
	if e.Strategy != "" {
		return m.set, req
	}
	return m.rules, req
}

// agrees plays the request out and compares the hops.
func (m model) agrees(t *testing.T, e exchange) bool {
	t.Helper()
	s, req := m.request(t, e)
	why := nexthop.Explain(s, req)
	why.Passed = nil // too many to read
	attempts, _ := dryrun.Start(s.Route(req)).Play(slices.Repeat([]nexthop.Outcome{404}, max(len(e.Tried)-1, 0)))
	return assert.Equal(t, e.Tried, dryrun.Tried(attempts), "%s %s from %s\n%s", e.Method, e.URL, e.Client, why)
}

func TestRoutesMatchRecordedATS(t *testing.T) {
	text, err := os.ReadFile(goldenPath)
	require.NoError(t, err)
	var rec recording
	require.NoError(t, json.Unmarshal(text, &rec))
	require.GreaterOrEqual(t, len(rec.Requests), 300)
	m := newModel(t, &rec)
	for _, e := range rec.Requests {
		if !m.agrees(t, e) {
			break // Strict and Latched are now out of step
		}
	}
}
