package icp

import (
	"bytes"
	"crypto/rand"
	"encoding/binary"
	"strconv"
)

// An Opcode is the type of an ICP message.
type Opcode uint8

// The replies to a query.
const (
	Hit         Opcode = 2  // the peer holds the object
	Miss        Opcode = 3  // it does not
	Err         Opcode = 4  // it could not read the query
	MissNoFetch Opcode = 21 // it does not hold the object, and will not fetch it now
	Denied      Opcode = 22 // this host may not ask
	HitObj      Opcode = 23 // like Hit, with a copy of the object, which is ignored
)

const opQuery Opcode = 1

// String returns the name that RFC 2186 gives the opcode, without "ICP_OP_".
func (op Opcode) String() string {
	switch op {
	case opQuery:
		return "QUERY"
	case Hit:
		return "HIT"
	case Miss:
		return "MISS"
	case Err:
		return "ERR"
	case MissNoFetch:
		return "MISS_NOFETCH"
	case Denied:
		return "DENIED"
	case HitObj:
		return "HIT_OBJ"
	}
	return "Opcode(" + strconv.Itoa(int(op)) + ")"
}

func (op Opcode) isHit() bool { return op == Hit || op == HitObj }

func (op Opcode) isReply() bool {
	return op.isHit() || op == Miss || op == Err || op == MissNoFetch || op == Denied
}

const (
	version       = 2
	headerSize    = 20
	requesterSize = 4 // the address that comes before a query's URL
	maxMessage    = 16384
	maxURL        = maxMessage - headerSize - requesterSize - 1

	// readSize fits any datagram. Windows fails a read that would cut one short.
	readSize = 64 << 10
)

// A message is what matters of a datagram. The options and both addresses are
// sent as zero and never read.
type message struct {
	op     Opcode
	number uint32 // ties a reply to its query
	url    string
}

func urlOffset(op Opcode) int {
	if op == opQuery {
		return headerSize + requesterSize
	}
	return headerSize
}

// encode returns the datagram. The URL must fit in one, and have no NUL.
func (m message) encode() []byte {
	start := urlOffset(m.op)
	b := make([]byte, start+len(m.url)+1)
	b[0], b[1] = byte(m.op), version
	binary.BigEndian.PutUint16(b[2:], uint16(len(b)))
	binary.BigEndian.PutUint32(b[4:], m.number)
	copy(b[start:], m.url)
	return b
}

// decode reads a query or a reply, and keeps no reference to b.
func decode(b []byte) (m message, ok bool) {
	if len(b) < headerSize || len(b) > maxMessage || int(binary.BigEndian.Uint16(b[2:])) != len(b) {
		return message{}, false
	}
	op := Opcode(b[0])
	// ATS oddity: version 3 is read as if it were version 2.
	if b[1] != version && b[1] != 3 || op != opQuery && !op.isReply() {
		return message{}, false
	}
	url, _, ok := bytes.Cut(b[min(urlOffset(op), len(b)):], []byte{0})
	if !ok {
		return message{}, false
	}
	return message{op: op, number: binary.BigEndian.Uint32(b[4:]), url: string(url)}, true
}

// newNumber returns a request number that a forger cannot predict. It is never
// zero, which Squid takes to mean that there is none.
func newNumber() uint32 {
	var b [4]byte
	for b == [4]byte{} {
		rand.Read(b[:])
	}
	return binary.BigEndian.Uint32(b[:])
}
