package atsconfig

import (
	"errors"
	"fmt"
	"io/fs"
	"path"
	"path/filepath"
	"strings"

	"github.com/cachetier/cachetier/diag"
	"github.com/cachetier/cachetier/internal/conftext"
)

const (
	recordsConfig = "records.config"
	recordsYAML   = "records.yaml"
	remapConfig   = "remap.config"

	// These count a file each time it is read, which bounds what includes can
	// expand to.
	maxFiles     = 100_000
	maxTotalSize = conftext.MaxFileSize
)

// IsFolder reports whether dir holds remap.config, records.config or
// records.yaml, and so is a folder that [Load] takes.
func IsFolder(dir string) bool { return (&files{fsys: conftext.OS{}, dir: dir}).check() == nil }

// files finds the files of a folder, and keeps count of what is read.
type files struct {
	fsys  fs.FS
	dir   string
	count int
	size  int64
}

func (f *files) check() error {
	info, err := fs.Stat(f.fsys, f.dir)
	switch {
	case err != nil:
		return conftext.ReadError(f.dir, err)
	case !info.IsDir():
		return conftext.Fatal(diag.Position{File: f.dir}, "not a directory")
	case !f.has(remapConfig) && !f.has(recordsConfig) && !f.has(recordsYAML):
		return conftext.Fatal(diag.Position{File: f.dir}, "not a config folder: it has no remap.config, records.config or records.yaml")
	}
	return nil
}

func isAbs(name string) bool { return path.IsAbs(name) || filepath.IsAbs(name) }

// path returns where a file that a config names would be.
func (f *files) path(name string) string {
	if isAbs(name) {
		return path.Clean(name)
	}
	return path.Join(filepath.ToSlash(f.dir), name)
}

// has reports whether the file is there. One that cannot be examined, or is a
// link to nothing, counts as there, so that reading it fails the load.
func (f *files) has(name string) bool {
	_, err := fs.Stat(f.fsys, f.path(name))
	if !errors.Is(err, fs.ErrNotExist) && !errors.Is(err, fs.ErrInvalid) {
		return true
	}
	_, err = fs.Lstat(f.fsys, f.path(name))
	return err == nil
}

func (f *files) isDir(path string) bool {
	info, err := fs.Stat(f.fsys, path)
	return err == nil && info.IsDir()
}

var errTooMuch = fmt.Errorf("the folder's files together are over the limit of %d MiB or %d files", maxTotalSize>>20, maxFiles)

// admit counts a file or directory that is about to be read. It refuses a pipe
// or a device, which could block the load for ever. The error is a *diag.Error.
func (f *files) admit(path string) error {
	info, err := fs.Stat(f.fsys, path)
	if err != nil {
		return conftext.ReadError(path, err)
	}
	if !info.Mode().IsRegular() && !info.IsDir() {
		return conftext.Fatal(diag.Position{File: path}, "not a regular file")
	}
	if f.count, f.size = f.count+1, f.size+info.Size(); f.spent() {
		return conftext.Fatal(diag.Position{File: path}, errTooMuch.Error())
	}
	return nil
}

func (f *files) spent() bool { return f.count > maxFiles || f.size > maxTotalSize }

func (f *files) read(path string) (conftext.Text, error) {
	if err := f.admit(path); err != nil {
		return conftext.Text{}, err
	}
	return conftext.ReadFile(f.fsys, path, maxTotalSize)
}

// read returns the text of a file that the load cannot do without.
func (b *builder) read(path string) (conftext.Text, bool) {
	if b.report.Stopped() {
		return conftext.Text{}, false
	}
	text, err := b.files.read(path)
	if b.files.spent() {
		b.report.Fatalf(diag.Position{File: path}, "%v", errTooMuch)
		return text, false
	}
	b.report.WarnOfEncoding(text)
	return text, b.report.Add(nil, err)
}

// locate finds a file that the line at pos names. In a folder that was copied
// from its server, an absolute path leads nowhere, so the end of the path is
// then tried in the folder.
func (b *builder) locate(pos diag.Position, name string) (path string, ok bool) {
	if name == "" {
		return "", false
	}
	if ok := b.files.has(name); ok || !isAbs(name) {
		return b.files.path(name), ok
	}
	const maxDepth = 4
	parts := strings.Split(b.files.path(name), "/")
	for i := max(1, len(parts)-maxDepth); i < len(parts); i++ {
		if tail := strings.Join(parts[i:], "/"); b.files.has(tail) {
			b.report.Warnf(pos, diag.Caution, "there is no file %s, so %s in the folder is read in its place", conftext.Quote(name), conftext.Quote(tail))
			return b.files.path(tail), true
		}
	}
	return b.files.path(name), false
}
