package proxy

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"strconv"
)

// relayedMethods is what Allow says. Unknown methods are relayed too.
const relayedMethods = "GET, HEAD, POST, PUT, PATCH, DELETE, OPTIONS, TRACE"

// spendForward takes one from Max-Forwards, in a copy of r. It reports false if
// none is left, so that this proxy must answer (RFC 9110, section 7.6.2).
func spendForward(r *http.Request) (*http.Request, bool) {
	if r.Method != http.MethodOptions && r.Method != http.MethodTrace {
		return r, true
	}
	left, err := strconv.ParseUint(r.Header.Get("Max-Forwards"), 10, 31)
	if err != nil && !errors.Is(err, strconv.ErrRange) {
		return r, true
	}
	if left == 0 {
		return r, false
	}
	spent := *r
	spent.Header = maps.Clone(r.Header)
	spent.Header.Set("Max-Forwards", strconv.FormatUint(left-1, 10))
	return &spent, true
}

// answerAsFinalRecipient answers OPTIONS or TRACE (RFC 9110, sections 9.3.7 and
// 9.3.8). TRACE reflects only fields that are known to hold no secret, because
// a server in front may have added some that the client must not see.
func answerAsFinalRecipient(w http.ResponseWriter, r *http.Request) {
	if r.Method == http.MethodOptions {
		w.Header().Set("Allow", relayedMethods)
		w.WriteHeader(http.StatusOK)
		return
	}
	reflected := http.Header{"Host": {r.Host}}
	for _, name := range []string{"Accept", "Accept-Encoding", "Accept-Language", "Max-Forwards", "User-Agent", "Via"} {
		reflected[name] = r.Header[name]
	}
	var message bytes.Buffer
	fmt.Fprintf(&message, "%s %s %s\r\n", r.Method, r.URL.RequestURI(), r.Proto)
	_ = reflected.Write(&message) // a Buffer takes all
	message.WriteString("\r\n")
	w.Header().Set("Content-Type", "message/http")
	_, _ = message.WriteTo(w) // a client that has left needs no answer
}
