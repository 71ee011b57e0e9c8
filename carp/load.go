package carp

import (
	"io"
	"io/fs"

	"github.com/cachetier/cachetier/internal/conftext"
	"github.com/cachetier/cachetier/nexthop"
)

// Load reads the carp.config at path with the default settings.
func Load(path string) (*Array, error) { return Loader{}.Load(path) }

// Parse reads r with the default settings. Messages call it name.
func Parse(name string, r io.Reader) (*Array, error) { return Loader{}.Parse(name, r) }

// A Loader holds the settings for reading a carp.config. The zero value has the
// plugin's hash, and takes no member for this host.
//
// Loading touches no network and changes no shared state. A failed load returns
// a [*diag.Error] that lists every problem, and no array.
type Loader struct {
	// Options.Self says which member this host is, whatever its Mode.
	Options nexthop.Options

	Hash Hash

	// Lenient skips a bad line with a warning, as ATS does, instead of failing.
	// A skipped member changes the owner of other members' URLs too.
	Lenient bool
}

// Load reads the file at path.
func (l Loader) Load(path string) (*Array, error) { return l.LoadFS(conftext.OS{}, path) }

// LoadFS reads the named file of fsys.
func (l Loader) LoadFS(fsys fs.FS, name string) (*Array, error) {
	text, err := conftext.ReadFile(fsys, name, conftext.MaxFileSize)
	if err != nil {
		return nil, err
	}
	return l.parse(text)
}

// Parse reads r. Messages call it name.
func (l Loader) Parse(name string, r io.Reader) (*Array, error) {
	text, err := conftext.Read(name, r, conftext.MaxFileSize)
	if err != nil {
		return nil, err
	}
	return l.parse(text)
}
