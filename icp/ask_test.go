package icp

import (
	"context"
	"testing"

	"github.com/stretchr/testify/assert"
)

func TestAskPassesOverOtherDatagrams(t *testing.T) {
	w, stranger := newWire(t), newWire(t)
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	defer cancel()
	reply := async(func() (Opcode, error) { return Ask(ctx, w.addr().String(), testURL) })
	q, from := w.receive()
	for _, b := range malformed() {
		w.send(from, b)
	}
	stranger.send(from, q.as(Hit).encode())
	w.send(from, q.encode())
	w.send(from, message{Hit, q.number + 1, q.url}.encode())
	w.send(from, message{Hit, q.number, q.url + "x"}.encode())
	w.send(from, q.as(Denied).encode())
	assert.Equal(t, outcome[Opcode]{value: Denied}, <-reply)
}

func TestAskGivesUp(t *testing.T) {
	t.Parallel()
	w := newWire(t)
	ctx, cancel := context.WithCancel(t.Context())
	reply := async(func() (Opcode, error) { return Ask(ctx, w.addr().String(), testURL) })
	w.receive()
	cancel()
	assert.ErrorIs(t, (<-reply).err, context.Canceled)

	_, err := Ask(t.Context(), w.addr().String(), testURL)
	assert.ErrorIs(t, err, context.DeadlineExceeded)
}

func TestAskRefuses(t *testing.T) {
	_, err := Ask(t.Context(), "127.0.0.1", testURL)
	assert.ErrorContains(t, err, "not host:port")
	_, err = Ask(t.Context(), newWire(t).addr().String(), "origin.test/a")
	assert.ErrorContains(t, err, "not an absolute URL")
}
