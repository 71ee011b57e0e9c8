package collapse

import (
	"errors"
	"io"
	"net/http"
	"time"
)

// relay sends one client its copy of a response that a recorder took down.
func relay(w http.ResponseWriter, resp *http.Response) {
	defer resp.Body.Close()
	rec := resp.Request.Context().Value(recorderKey{}).(*recorder)
	if rec.hijacked {
		// The connection is the handler's. Only wait for it to return.
		_, _ = io.Copy(io.Discard, resp.Body)
		return
	}
	out := &relayWriter{w: w, control: http.NewResponseController(w), rec: rec, streaming: resp.ContentLength < 0}
	copyHeader(w.Header(), resp)
	w.WriteHeader(resp.StatusCode)
	err := out.sync()
	if err == nil {
		err = out.copyFrom(resp.Body)
	}
	if err != nil {
		// Returning would end the body cleanly, as though it were whole.
		panic(http.ErrAbortHandler)
	}
	for name, values := range resp.Trailer {
		delete(w.Header(), name) // or a declared trailer would repeat it
		w.Header()[http.TrailerPrefix+name] = values
	}
}

// copyHeader lays resp's fields over those that outer middleware has set,
// keeping the latter where losing them would do harm.
func copyHeader(h http.Header, resp *http.Response) {
	for name, values := range resp.Header {
		if name == "Set-Cookie" || name == "Vary" {
			values = append(h[name], values...)
		}
		h[name] = values
	}
}

// A relayWriter repeats for one client what the handler did to its recorder.
type relayWriter struct {
	w         http.ResponseWriter
	control   *http.ResponseController
	rec       *recorder
	streaming bool       // the handler flushed, or wrote more than is held back
	deadline  *time.Time // the last one applied
}

func (o *relayWriter) copyFrom(body io.Reader) error {
	size := holdBack
	if o.streaming {
		size = 32 << 10
	}
	_, err := io.CopyBuffer(o, body, make([]byte, size))
	return err
}

func (o *relayWriter) Write(p []byte) (int, error) {
	o.applyDeadline()
	n, err := o.w.Write(p)
	if err != nil {
		return n, err
	}
	return n, o.sync()
}

// sync sends what has been written, if the handler is streaming.
func (o *relayWriter) sync() error {
	o.applyDeadline()
	if !o.streaming {
		return nil
	}
	if err := o.control.Flush(); !errors.Is(err, http.ErrNotSupported) {
		return err
	}
	return nil
}

func (o *relayWriter) applyDeadline() {
	if d := o.rec.writeDeadline.Load(); d != o.deadline {
		o.deadline = d
		_ = o.control.SetWriteDeadline(*d) // the handler has had the leader's error
	}
}
