package main

import (
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"unicode"

	"github.com/cachetier/cachetier/atsconfig"
	"github.com/cachetier/cachetier/diag"
	"github.com/cachetier/cachetier/internal/conftext"
)

type format string

const (
	formatFolder     format = "folder"
	formatParent     format = "parent"
	formatStrategies format = "strategies"
	formatCARP       format = "carp"
	formatICP        format = "icp"
)

// A configFile is a config whose format is known.
type configFile struct {
	path   string
	format format
	piped  io.Reader // its content, if it can be read only once and has been
}

// identify guesses the format if none is given: from the name, then the content.
func (c *configFlags) identify(path string) (configFile, error) {
	file := configFile{path: path, format: c.format}
	if c.isFolder(path) {
		file.format = formatFolder
	}
	if name := filepath.Base(path); file.format == "" && (name == "remap.config" || name == "records.config" || name == "records.yaml") {
		return file, conftext.Fatal(diag.Position{File: path}, "this file is read only as part of its folder; give the folder's path")
	}
	if file.format == "" {
		file.format = formatByName(path)
	}
	if file.format != "" {
		return file, nil
	}
	f, err := os.Open(path)
	if err != nil {
		return file, conftext.ReadError(path, err)
	}
	defer f.Close()
	text, err := conftext.Read(path, f, conftext.MaxFileSize)
	if err != nil {
		return file, err
	}
	if info, err := f.Stat(); err != nil || !info.Mode().IsRegular() {
		file.piped = strings.NewReader(text.Body)
	}
	file.format = formatByContent(text)
	return file, nil
}

func (c *configFlags) isFolder(path string) bool {
	return c.format == formatFolder || c.format == "" && c.strategy == "" && atsconfig.IsFolder(path)
}

func formatByName(path string) format {
	words := strings.FieldsFunc(strings.ToLower(filepath.Base(path)), func(r rune) bool { return !unicode.IsLetter(r) })
	if info, err := os.Stat(path); err == nil && info.IsDir() || slices.Contains(words, "yaml") || slices.Contains(words, "yml") {
		return formatStrategies
	}
	// The last word says most: "carp-parent.config" is a parent.config.
	for _, word := range slices.Backward(words) {
		if f := format(word); f == formatParent || f == formatStrategies || f == formatCARP || f == formatICP {
			return f
		}
	}
	return ""
}

func formatByContent(text conftext.Text) format {
	for _, line := range text.Lines() {
		word := strings.ToLower(strings.Fields(line)[0])
		switch {
		case strings.HasPrefix(word, "[servers]"), strings.HasPrefix(word, "[values]"):
			return formatCARP
		case strings.Contains(word, "="):
			return formatParent
		case len(strings.FieldsFunc(line, func(r rune) bool { return strings.ContainsRune(":;|, \t", r) })) >= 6 &&
			!strings.ContainsAny(line, `{["=`):
			return formatICP
		case word == "---", strings.HasPrefix(word, "{"), strings.HasSuffix(word, ":"):
			return formatStrategies
		}
	}
	if strings.Contains("\n"+text.Body, "\n#include") {
		return formatStrategies
	}
	return formatParent
}

// A loader is the part that the four formats' loaders have in common.
type loader[T any] interface {
	Load(path string) (T, error)
	Parse(name string, r io.Reader) (T, error)
}

func loadWith[T any](l loader[T], file configFile) (T, error) {
	if file.piped != nil {
		return l.Parse(file.path, file.piped)
	}
	return l.Load(file.path)
}
