package proxy

import (
	"cmp"
	"errors"
	"io"
	"maps"
	"net/http"
	"slices"
	"strings"
	"sync"
	"time"
)

// relayResponse writes resp to the client of r. Connection is the field of that
// name which resp came with. An error means that the response has broken off.
func relayResponse(w http.ResponseWriter, r *http.Request, resp *http.Response, connection []string) error {
	header := w.Header()
	addFields(header, resp.Header)
	if mayHaveTrailer(r, resp) {
		announced := maps.Clone(resp.Trailer)
		removeHopByHop(announced, connection)
		if len(announced) > 0 {
			header["Trailer"] = []string{strings.Join(slices.Sorted(maps.Keys(announced)), ", ")}
		}
		if r.ProtoMajor == 1 {
			delete(header, "Content-Length") // HTTP/2 allows both, but HTTP/1 needs chunks
		}
	}
	w.WriteHeader(resp.StatusCode)
	if resp.Body != http.NoBody {
		if err := copyBody(w, resp.Body, resp.ContentLength); err != nil {
			return err
		}
	}
	if len(resp.Trailer) == 0 {
		return nil
	}
	// Unless it has begun to send chunks, the server gives a short body a length.
	if err := flush(w); err != nil {
		return err
	}
	trailer := maps.Clone(resp.Trailer)
	removeHopByHop(trailer, connection)
	for name, values := range trailer {
		delete(header, name) // or a header field of that name is repeated in the trailer
		header[http.TrailerPrefix+name] = values
	}
	return nil
}

// mayHaveTrailer reports whether resp may end in a trailer that r's client can
// receive. One that is not announced is allowed for if the client asked.
func mayHaveTrailer(r *http.Request, resp *http.Response) bool {
	expected := len(resp.Trailer) > 0 || resp.ProtoMajor > 1 && hasMember(r.Header["Te"], "trailers")
	return expected && r.ProtoAtLeast(1, 1) && r.Method != http.MethodHead
}

type buffer [32 << 10]byte

var buffers = sync.Pool{New: func() any { return new(buffer) }}

// copyBody sends each piece of body as it comes. The header waits a moment for
// the first piece, and the last piece for the end, so that a small response
// leaves in one write.
func copyBody(w http.ResponseWriter, body io.Reader, length int64) error {
	buf := buffers.Get().(*buffer)
	defer buffers.Put(buf)
	var sent int64
	for holding := true; ; {
		var delayed *delayedFlush
		if holding {
			delayed = flushSoon(w)
		}
		n, err := body.Read(buf[:])
		delayed.stop()
		if n > 0 {
			if _, err := w.Write(buf[:n]); err != nil {
				return err
			}
		}
		if err == io.EOF {
			return nil
		}
		sent += int64(n)
		if holding = sent == length && err == nil; !holding {
			if err := cmp.Or(err, flush(w)); err != nil {
				return err
			}
		}
	}
}

// A delayedFlush sends what was held back, if what should follow it is late.
type delayedFlush struct {
	timer *time.Timer
	done  sync.WaitGroup
}

func flushSoon(w http.ResponseWriter) *delayedFlush {
	const delay = 5 * time.Millisecond
	f := new(delayedFlush)
	f.done.Add(1)
	f.timer = time.AfterFunc(delay, func() {
		defer f.done.Done()
		_ = flush(w) // the next write reports a failure
	})
	return f
}

// stop returns once the ResponseWriter is the caller's again. f may be nil.
func (f *delayedFlush) stop() {
	if f != nil && !f.timer.Stop() {
		f.done.Wait()
	}
}

// flush does nothing if middleware has hidden the means.
func flush(w http.ResponseWriter) error {
	if err := http.NewResponseController(w).Flush(); !errors.Is(err, http.ErrNotSupported) {
		return err
	}
	return nil
}

// abort ends a response so that the client cannot take it for whole.
func abort(r *http.Request) {
	if r.Context().Value(http.ServerContextKey) != nil { // else nothing would recover
		panic(http.ErrAbortHandler)
	}
}
