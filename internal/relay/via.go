package relay

import (
	"net/http"
	"slices"

	"github.com/cachetier/cachetier/internal/via"
)

// A Via is one intermediary's part in the field of that name (RFC 9110, section 7.6.3).
type Via struct {
	name   string
	http11 string // the usual entry, made once
}

// NewVia returns the Via of the intermediary with this name.
func NewVia(name string) *Via { return &Via{name, "1.1 " + name} }

// Add appends the entry for a message that arrived in the given version of HTTP.
func (v *Via) Add(h http.Header, major, minor int) {
	entry := v.http11
	if version := via.Version(major, minor); version != "1.1" {
		entry = version + " " + v.name
	}
	h["Via"] = append(slices.Clip(h["Via"]), entry)
}
