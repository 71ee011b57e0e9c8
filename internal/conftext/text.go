// Package conftext is what the configuration parsers share: reading a file
// however it was saved, collecting problems, and reading common values.
package conftext

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"iter"
	"os"
	"strings"
	"unicode/utf16"

	"github.com/cachetier/cachetier/diag"
)

// MaxFileSize is the size limit for the line-based formats.
const MaxFileSize = 256 << 20

// Text is the content of a file.
type Text struct {
	Name string
	Body string // with LF line ends and no byte-order mark

	// Encoding names how the file was saved, if that would defeat a reader of
	// plain bytes such as ATS.
	Encoding string

	CRLF bool // some line ended in CR and LF
}

// OS opens paths as the operating system does. Unlike [os.DirFS] it takes
// absolute paths and "..", so that a loader needs one code path for both.
type OS struct{}

// Open implements [fs.FS].
func (OS) Open(name string) (fs.File, error) { return os.Open(name) }

// Stat implements [fs.StatFS].
func (OS) Stat(name string) (fs.FileInfo, error) { return os.Stat(name) }

// Lstat implements [fs.ReadLinkFS].
func (OS) Lstat(name string) (fs.FileInfo, error) { return os.Lstat(name) }

// ReadLink implements [fs.ReadLinkFS].
func (OS) ReadLink(name string) (string, error) { return os.Readlink(name) }

// ReadFile is like [Read] for a file in fsys.
func ReadFile(fsys fs.FS, name string, limit int) (Text, error) {
	f, err := fsys.Open(name)
	if err != nil {
		return Text{}, ReadError(name, err)
	}
	defer f.Close()
	return Read(name, f, limit)
}

// Read reads at most limit bytes. UTF-16 becomes UTF-8; other bytes are kept,
// because ATS hashes them as they are. The error is a *diag.Error.
func Read(name string, r io.Reader, limit int) (Text, error) {
	var b strings.Builder
	if f, ok := r.(fs.File); ok {
		if info, err := f.Stat(); err == nil && info.Mode().IsRegular() {
			if info.Size() > int64(limit) {
				return Text{}, tooLarge(name, limit)
			}
			b.Grow(int(info.Size()))
		}
	}
	if _, err := io.Copy(&b, io.LimitReader(r, int64(limit)+1)); err != nil {
		return Text{}, ReadError(name, err)
	}
	if b.Len() > limit {
		return Text{}, tooLarge(name, limit)
	}
	text := normalize(b.String())
	if i := strings.IndexByte(text, 0); i >= 0 {
		pos := diag.Position{File: name, Line: 1 + strings.Count(text[:i], "\n")}
		return Text{}, Fatal(pos, "NUL byte: this is not a text file in UTF-8 or UTF-16")
	}
	return Text{Name: name, Body: text, Encoding: encodingOf(b.String()), CRLF: strings.Contains(b.String(), "\r\n")}, nil
}

func tooLarge(name string, limit int) error {
	return Fatal(diag.Position{File: name}, fmt.Sprintf("larger than the limit of %d MiB", limit>>20))
}

// ReadError wraps a failure to read the named file.
func ReadError(name string, err error) error {
	cause := err
	var pathErr *fs.PathError
	if errors.As(err, &pathErr) {
		cause = pathErr.Err
	}
	e := Fatal(diag.Position{File: name}, cause.Error())
	e.Err = err
	return e
}

// Fatal returns an error of one problem.
func Fatal(pos diag.Position, message string) *diag.Error {
	return &diag.Error{Errors: []diag.Problem{{Position: pos, Kind: diag.Invalid, Message: message}}}
}

const bom = "\ufeff"

func normalize(s string) string {
	if order := utf16Order(s); order != nil {
		units := make([]uint16, len(s)/2)
		for i := range units {
			units[i] = order.Uint16([]byte{s[2*i], s[2*i+1]})
		}
		s = string(utf16.Decode(units))
	}
	s = strings.TrimSuffix(strings.TrimLeft(s, bom), "\x1a") // DOS end-of-file mark
	for _, lineEnd := range []string{"\r\r\n", "\r\n", "\r", "\n" + bom} {
		s = strings.ReplaceAll(s, lineEnd, "\n")
	}
	return s
}

func encodingOf(s string) string {
	switch {
	case utf16Order(s) != nil:
		return "UTF-16"
	case strings.HasPrefix(s, bom) && !strings.HasPrefix(s, bom+"#"):
		return "a byte-order mark"
	case !strings.Contains(s, "\n") && strings.Contains(s, "\r"):
		return "CR line ends"
	}
	return ""
}

// utf16Order recognizes UTF-16 by its mark, or by two ASCII characters at the start.
func utf16Order(s string) binary.ByteOrder {
	if len(s)%2 != 0 {
		return nil
	}
	long := len(s) >= 4
	switch {
	case strings.HasPrefix(s, "\xff\xfe"), long && s[0] != 0 && s[1] == 0 && s[2] != 0 && s[3] == 0:
		return binary.LittleEndian
	case strings.HasPrefix(s, "\xfe\xff"), long && s[0] == 0 && s[1] != 0 && s[2] == 0 && s[3] != 0:
		return binary.BigEndian
	}
	return nil
}

// AllLines yields the position and text of each line, without its line end.
func (t Text) AllLines() iter.Seq2[diag.Position, string] {
	return func(yield func(diag.Position, string) bool) {
		pos := diag.Position{File: t.Name}
		for line := range strings.Lines(t.Body) {
			if pos.Line++; !yield(pos, strings.TrimSuffix(line, "\n")) {
				return
			}
		}
	}
}

// Lines yields the position and trimmed text of each line that is neither
// blank nor a comment.
func (t Text) Lines() iter.Seq2[diag.Position, string] {
	return func(yield func(diag.Position, string) bool) {
		for pos, line := range t.AllLines() {
			line = strings.TrimSpace(line)
			if line != "" && line[0] != '#' && !yield(pos, line) {
				return
			}
		}
	}
}

// CutComment splits off a comment that follows a blank. It is for formats
// that have no quoting.
func CutComment(line string) (before string, found bool) {
	for i := 1; i < len(line); i++ {
		if line[i] == '#' && (line[i-1] == ' ' || line[i-1] == '\t') {
			return strings.TrimSpace(line[:i]), true
		}
	}
	return line, false
}
