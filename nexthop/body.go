package nexthop

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"sync"
	"time"
)

// A bodySource gives each attempt the request's body from its first byte, and
// sees that the caller's Body is closed once.
type bodySource struct {
	request *http.Request
	used    bool  // Body has gone to an attempt
	loan    *loan // of Body, when there is no GetBody
}

// lend sets the body of an attempt's request.
func (s *bodySource) lend(out *http.Request, a *attempt) error {
	r := s.request
	if !hasBody(r) {
		return nil
	}
	first := !s.used
	s.used = true
	if r.GetBody == nil {
		s.loan = &loan{body: r.Body, attempt: a, recallable: true}
		out.Body = s.loan
		return nil
	}
	out.GetBody = func() (io.ReadCloser, error) {
		body, err := r.GetBody()
		if err != nil {
			return nil, fmt.Errorf("nexthop: GetBody: %w", err)
		}
		return &loan{body: body, attempt: a}, nil
	}
	if first {
		out.Body = &loan{body: r.Body, attempt: a}
		return nil
	}
	var err error
	out.Body, err = out.GetBody()
	return err
}

// available reports whether another attempt can have the body whole. If so,
// the last attempt can no longer read it.
func (s *bodySource) available() bool { return s.loan == nil || s.loan.recall() }

// release ends the lending. Body is closed now, or when the last attempt's
// transport has finished with it.
func (s *bodySource) release() {
	switch {
	case s.loan != nil:
		s.loan.release()
	case !s.used && s.request.Body != nil:
		s.request.Body.Close()
	}
}

// A loan is a body in the hands of one attempt. net/http closes a body even
// when it could not connect, so while the loan is recallable Close is put off.
type loan struct {
	body    io.ReadCloser
	attempt *attempt
	read    int64

	mu         sync.Mutex
	recallable bool // nothing has been read, and another attempt may need it
	ended      bool // the attempt has closed it, or lost it
	closed     bool // body is closed
}

func (l *loan) Read(p []byte) (int, error) {
	l.mu.Lock()
	ended := l.ended
	l.recallable = l.recallable && ended
	l.mu.Unlock()
	if ended {
		return 0, http.ErrBodyReadAfterClose
	}
	return l.attempt.readBody(l, p)
}

// readChecked makes a body of the wrong length fail as the caller's fault.
// net/http's own error would look like a broken connection.
func (l *loan) readChecked(p []byte) (int, error) {
	n, err := l.body.Read(p)
	l.read += int64(n)
	if want := l.attempt.out.ContentLength; want > 0 && (l.read > want || err == io.EOF && l.read < want) {
		return 0, fmt.Errorf("nexthop: the request's body does not have its ContentLength of %d", want)
	}
	return n, err
}

func (l *loan) Close() error {
	l.mu.Lock()
	l.ended = true
	return l.settle()
}

func (l *loan) recall() bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.ended = l.ended || l.recallable
	return l.recallable
}

func (l *loan) release() {
	l.mu.Lock()
	l.recallable = false
	_ = l.settle() // as in net/http, nobody is left to tell
}

// settle unlocks l, and closes the body if that is now due.
func (l *loan) settle() error {
	due := l.ended && !l.recallable && !l.closed
	l.closed = l.closed || due
	l.mu.Unlock()
	if !due {
		return nil
	}
	return l.body.Close()
}

// A responseBody ends its attempt's context when it is finished with.
type responseBody struct {
	io.ReadCloser
	cancel context.CancelCauseFunc
}

func (b *responseBody) Close() error {
	defer b.cancel(nil)
	return b.ReadCloser.Close()
}

// An upgradedBody is the body of a 101 response, which is the connection itself.
type upgradedBody struct {
	*responseBody
	io.Writer
}

func (b upgradedBody) CloseWrite() error { return closeWrite(b.ReadCloser) }

func (a *attempt) accept(resp *http.Response) {
	a.resp, a.outcome = resp, Outcome(resp.StatusCode)
	if resp.Body == nil || resp.Body == http.NoBody {
		resp.Body = http.NoBody
		a.cancel(nil)
		return
	}
	a.body = responseBody{resp.Body, a.cancel}
	if w, ok := resp.Body.(io.Writer); ok && resp.StatusCode == http.StatusSwitchingProtocols {
		resp.Body = upgradedBody{&a.body, w}
	} else {
		resp.Body = &a.body
	}
}

// discard drops the attempt's response, if there is an attempt. Reading a short
// body to its end saves the connection, but is not worth a long wait.
func (a *attempt) discard() {
	const maxBytes, maxWait = 64 << 10, 50 * time.Millisecond
	if a == nil {
		return
	}
	if a.resp.ContentLength <= maxBytes && a.resp.StatusCode != http.StatusSwitchingProtocols {
		timer := time.AfterFunc(maxWait, func() { a.cancel(nil) })
		_, _ = io.CopyN(io.Discard, a.resp.Body, maxBytes+1) // a failure costs only the connection
		timer.Stop()
	}
	a.resp.Body.Close()
}
