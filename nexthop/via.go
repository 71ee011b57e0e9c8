package nexthop

import (
	"errors"
	"net/http"
	"slices"
	"strconv"
	"strings"

	"github.com/cachetier/cachetier/internal/hostname"
)

// ErrLoop is returned for a request whose Via shows that it has been through
// this host more often than [Transport.MaxCycles] allows.
var ErrLoop = errors.New("nexthop: the request is going round a loop")

// via returns r's Via header, with this host's entry added if it has a name.
func (t *Transport) via(r *http.Request) ([]string, error) {
	lines := r.Header["Via"]
	if len(t.Self.Names) == 0 {
		return lines, nil
	}
	if !hostname.Valid(t.Self.Names[0]) {
		return nil, errors.New("nexthop: Transport.Self is not a host name")
	}
	self, visits := t.Self.String(), 0
	for _, line := range lines {
		for entry := range strings.SplitSeq(line, ",") {
			// RFC 9110, section 7.6.3: protocol, receiver, optional comment.
			if f := strings.Fields(entry); len(f) >= 2 && strings.EqualFold(f[1], self) {
				visits++
			}
		}
	}
	if visits > max(t.MaxCycles, 0) {
		return nil, ErrLoop
	}
	version := "1.1"
	switch {
	case r.ProtoMajor > 1:
		version = strconv.Itoa(r.ProtoMajor)
	case r.ProtoMajor == 1 && r.ProtoMinor == 0:
		version = "1.0"
	}
	return append(slices.Clip(lines), version+" "+self), nil
}
