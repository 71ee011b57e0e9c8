package main

import (
	"io"
	"net/http"
	"sync/atomic"
)

// duplex lets an upload go on after the response has begun. Otherwise net/http's
// HTTP/1 server drops the rest of it.
func duplex(w http.ResponseWriter, r *http.Request) (http.ResponseWriter, *http.Request) {
	if r.ContentLength == 0 || http.NewResponseController(w).EnableFullDuplex() != nil {
		return w, r
	}
	body, watched := &upload{ReadCloser: r.Body}, *r
	watched.Body = body
	return &duplexWriter{w, body}, &watched
}

type upload struct {
	io.ReadCloser
	finished atomic.Bool
}

func (u *upload) Read(p []byte) (int, error) {
	n, err := u.ReadCloser.Read(p)
	if err == io.EOF {
		u.finished.Store(true)
	}
	return n, err
}

type duplexWriter struct {
	http.ResponseWriter
	body *upload
}

// WriteHeader gives up the connection if the upload might be left unread. The
// server cannot reuse it then: it panics on the next request.
func (w *duplexWriter) WriteHeader(status int) {
	if status >= http.StatusOK && !w.body.finished.Load() {
		w.Header().Set("Connection", "close")
	}
	w.ResponseWriter.WriteHeader(status)
}

func (w *duplexWriter) Unwrap() http.ResponseWriter { return w.ResponseWriter }
