package nexthop_test

import (
	"bytes"
	"crypto/tls"
	"encoding/binary"
	"io"
	"net"
	"net/http"
	"sync"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/cachetier/cachetier/internal/testcert"
)

// serveConns calls handle for each connection, and closes them all with the test.
func serveConns(t *testing.T, handle func(net.Conn)) (addr string) {
	ln, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(t, err)
	var running sync.WaitGroup
	t.Cleanup(func() {
		ln.Close()
		running.Wait()
	})
	running.Go(func() {
		for conn, err := ln.Accept(); err == nil; conn, err = ln.Accept() {
			defer conn.Close()
			running.Go(func() { handle(conn) })
		}
	})
	return ln.Addr().String()
}

// Frame types and error codes, from RFC 9113.
const (
	frameData, frameHeaders, frameReset, frameSettings, frameGoAway = 0, 1, 3, 4, 7
	protocolError, refusedStream                                    = 1, 7
)

// An h2Stream is a whole request on a server that the test drives frame by
// frame, since net/http's cannot be made to refuse one.
type h2Stream struct {
	conn net.Conn
	id   uint32
	body string
}

func (s h2Stream) write(kind, flags byte, id uint32, payload []byte) {
	frame := binary.BigEndian.AppendUint32(nil, uint32(len(payload))<<8|uint32(kind))
	frame = binary.BigEndian.AppendUint32(append(frame, flags), id)
	_, _ = s.conn.Write(append(frame, payload...)) // the client reports what it missed
}

// echo answers 200 with the request's body.
func (s h2Stream) echo() {
	const endHeaders, endStream, status200 = 4, 1, 0x88
	s.write(frameHeaders, endHeaders, s.id, []byte{status200})
	s.write(frameData, endStream, s.id, []byte(s.body[:min(len(s.body), 1000)]))
}

func (s h2Stream) reset(code uint32) {
	s.write(frameReset, 0, s.id, binary.BigEndian.AppendUint32(nil, code))
}

// goAway says that this stream and later ones have not been acted on.
func (s h2Stream) goAway(code uint32) {
	s.write(frameGoAway, 0, 0, binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint32(nil, max(s.id, 2)-2), code))
}

// An h2Flavor is HTTP/2 with TLS or without.
type h2Flavor struct {
	url  string
	cert *testcert.Cert
}

func eachH2Flavor(t *testing.T, test func(*testing.T, h2Flavor)) {
	t.Run("h2", func(t *testing.T) {
		test(t, h2Flavor{"https://a.test/", new(testcert.New(t, "a.test", "parent.test"))})
	})
	t.Run("h2c", func(t *testing.T) { test(t, h2Flavor{url: "http://a.test/"}) })
}

func (f h2Flavor) base() *http.Transport {
	if f.cert != nil {
		return trusting(*f.cert)
	}
	base := &http.Transport{Protocols: new(http.Protocols), DialContext: dialLoopback}
	base.Protocols.SetUnencryptedHTTP2(true)
	return base
}

// serve calls handle for each request once it has all arrived.
func (f h2Flavor) serve(t *testing.T, handle func(h2Stream)) (addr string) {
	return byName(serveConns(t, func(conn net.Conn) {
		if f.cert != nil {
			conn = tls.Server(conn, &tls.Config{Certificates: []tls.Certificate{f.cert.TLS}, NextProtos: []string{"h2"}})
		}
		if _, err := io.CopyN(io.Discard, conn, int64(len("PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n"))); err != nil {
			return
		}
		control, bodies := h2Stream{conn: conn}, map[uint32]*bytes.Buffer{}
		const initialWindowSize, windowUpdate, ample = 4, 8, 1 << 24
		control.write(frameSettings, 0, 0, binary.BigEndian.AppendUint32([]byte{0, initialWindowSize}, ample))
		control.write(windowUpdate, 0, 0, binary.BigEndian.AppendUint32(nil, ample))
		for {
			var head struct {
				LengthAndKind uint32
				Flags         byte
				ID            uint32
			}
			var payload bytes.Buffer
			if binary.Read(conn, binary.BigEndian, &head) != nil {
				return
			}
			if _, err := io.CopyN(&payload, conn, int64(head.LengthAndKind>>8)); err != nil {
				return
			}
			switch byte(head.LengthAndKind) {
			case frameHeaders:
				bodies[head.ID] = new(bytes.Buffer)
			case frameData:
				bodies[head.ID].Write(payload.Bytes())
			default:
				continue
			}
			if head.Flags&1 != 0 {
				handle(h2Stream{conn, head.ID, bodies[head.ID].String()})
			}
		}
	}))
}
