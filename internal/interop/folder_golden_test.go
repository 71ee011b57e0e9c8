package interop

import (
	"encoding/json"
	"os"
	"strings"
	"testing"
	"testing/fstest"

	"github.com/stretchr/testify/require"

	"github.com/cachetier/cachetier/atsconfig"
	"github.com/cachetier/cachetier/nexthop"
)

const (
	folderGoldenPath = "testdata/folders.jsonl"
	folderPort       = 7080 // where the requests come in
)

// A folderLine is one line of the golden file: a folder, or a request to the
// latest folder and what came of it.
type folderLine struct {
	Source string              `json:"source,omitempty"`
	Files  map[string][]string `json:"files,omitempty"`

	Method     string `json:"method,omitempty"`
	URL        string `json:"url,omitempty"`
	OriginForm bool   `json:"origin_form,omitempty"`
	Range      bool   `json:"range,omitempty"`
	delivery
}

// A delivery is where a request went, or else the answer that it got.
type delivery struct {
	Hop      string `json:"hop,omitempty"`
	Target   string `json:"target,omitempty"` // as in the request line
	Host     string `json:"host,omitempty"`
	Answer   int    `json:"answer,omitempty"`
	Location string `json:"location,omitempty"`
}

func (l *folderLine) texts() map[string]string {
	texts := map[string]string{}
	for name, lines := range l.Files {
		texts[name] = strings.Join(lines, "\n") + "\n"
	}
	return texts
}

func (l *folderLine) load(t *testing.T) *atsconfig.Folder {
	t.Helper()
	fsys := fstest.MapFS{}
	for name, text := range l.texts() {
		fsys[name] = &fstest.MapFile{Data: []byte(text)}
	}
	folder, err := atsconfig.Loader{}.LoadFS(fsys, ".")
	require.NoError(t, err)
	return folder
}

func (l *folderLine) request(t *testing.T) nexthop.Request {
	t.Helper()
	u, err := nexthop.ParseURL(l.URL)
	require.NoError(t, err)
	return nexthop.Request{Method: l.Method, URL: u, OriginForm: l.OriginForm, Range: l.Range, LocalPort: folderPort}
}

// rule returns a rule as it is written, with its options.
func (l *folderLine) rule(r atsconfig.Rule) string {
	if r.Line == 0 {
		return "none"
	}
	text, _, _ := strings.Cut(strings.ReplaceAll(strings.Join(l.Files[r.File][r.Line-1:], "\n"), "\\\n", ""), "\n")
	return text
}

// agrees reports whether the folder delivers the request as ATS did.
func (l *folderLine) agrees(t *testing.T, files *folderLine, folder *atsconfig.Folder) bool {
	t.Helper()
	req := l.request(t)
	m := folder.Map(req)
	got := delivery{Answer: m.Status, Location: m.Location}
	if hop, ok := folder.Route(req).Peek(); ok {
		got = delivery{Hop: hop.String(), Target: m.Request.URL.String(), Host: m.Host}
		if !hop.Proxy {
			got.Target = got.Target[strings.Index(got.Target[len("http://"):], "/")+len("http://"):]
		}
	} else if m.Status == 0 {
		got.Answer = 502
	}
	if got != l.delivery {
		t.Errorf("%s %s (origin form: %v, range: %v)\nATS:  %v\nhere: %v\nrule: %s\n%s",
			l.Method, l.URL, l.OriginForm, l.Range, l.delivery, got, files.rule(m.Rule), folder.Explain(req))
	}
	return got == l.delivery
}

func TestFoldersMatchRecordedATS(t *testing.T) {
	text, err := os.ReadFile(folderGoldenPath)
	require.NoError(t, err)
	var (
		head   folderLine
		folder *atsconfig.Folder
	)
	requests := 0
	for row := range strings.Lines(string(text)) {
		var line folderLine
		require.NoError(t, json.Unmarshal([]byte(row), &line))
		if line.Files != nil {
			head, folder = line, line.load(t)
		} else if requests++; !line.agrees(t, &head, folder) {
			return
		}
	}
	require.GreaterOrEqual(t, requests, 400)
}
