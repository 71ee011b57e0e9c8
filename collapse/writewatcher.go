package collapse

import (
	"bufio"
	"context"
	"net"
	"net/http"
)

// A writeWatcher reports an unsafe request to the group before the client can
// learn that it succeeded, which may be before the handler returns.
type writeWatcher struct {
	http.ResponseWriter
	ctx    context.Context // the request's
	group  *group
	req    *http.Request
	status int
}

func (w *writeWatcher) report() {
	if w.status < 400 {
		w.group.wrote(w.req, w.Header())
	}
}

func (w *writeWatcher) WriteHeader(status int) {
	if w.status == 0 && status >= 200 {
		w.status = status
		w.report()
	}
	w.ResponseWriter.WriteHeader(status)
}

func (w *writeWatcher) Write(p []byte) (int, error) {
	if w.status == 0 {
		w.status = http.StatusOK
		w.report()
	}
	return w.ResponseWriter.Write(p)
}

func (w *writeWatcher) FlushError() error {
	w.report()
	return http.NewResponseController(w.ResponseWriter).Flush()
}

func (w *writeWatcher) Flush() { _ = w.FlushError() }

func (w *writeWatcher) Hijack() (net.Conn, *bufio.ReadWriter, error) {
	w.report()
	return http.NewResponseController(w.ResponseWriter).Hijack()
}

func (w *writeWatcher) Push(target string, opts *http.PushOptions) error {
	return push(w.ResponseWriter, target, opts)
}

func (w *writeWatcher) CloseNotify() <-chan bool { return closeNotify(w.ctx) }

func (w *writeWatcher) Unwrap() http.ResponseWriter { return w.ResponseWriter }
