package conftext

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"io"
	"unicode/utf16"
	"unicode/utf8"
)

// NewScanner returns a scanner of r's lines that, like [Read], takes UTF-16 and
// any line ends. It waits for no more input than a line needs, so a program can
// answer each line as it comes.
func NewScanner(r io.Reader) *bufio.Scanner {
	scanner := bufio.NewScanner(&decoder{in: bufio.NewReader(r)})
	afterCR := false
	scanner.Split(func(data []byte, atEOF bool) (int, []byte, error) {
		start := 0
		if afterCR && len(data) > 0 && data[0] == '\n' {
			start = 1
		}
		end := start + bytes.IndexAny(data[start:], "\r\n")
		switch {
		case end >= start:
			afterCR = data[end] == '\r'
			return end + 1, bytes.TrimPrefix(data[start:end], []byte(bom)), nil
		case atEOF && len(data) > start:
			return len(data), bytes.TrimSuffix(bytes.TrimPrefix(data[start:], []byte(bom)), []byte{0x1a}), nil
		}
		return 0, nil, nil
	})
	return scanner
}

// A decoder turns UTF-16 into UTF-8, and passes anything else through.
type decoder struct {
	in      *bufio.Reader
	sniffed bool
	order   binary.ByteOrder // nil unless the text is UTF-16
	ready   bytes.Buffer
}

func (d *decoder) Read(p []byte) (int, error) {
	if !d.sniffed {
		start, err := d.in.Peek(2)
		if err != nil && err != io.EOF {
			return 0, err
		}
		d.sniffed, d.order = true, utf16Order(string(start)+string(start))
	}
	if d.order == nil {
		return d.in.Read(p)
	}
	for d.ready.Len() == 0 || d.ready.Len() < len(p) && d.in.Buffered() >= 4 {
		r, err := d.unit()
		if err != nil {
			return 0, err
		}
		if utf16.IsSurrogate(r) {
			low, err := d.unit()
			if err != nil {
				low = utf8.RuneError // the next call reports it
			}
			r = utf16.DecodeRune(r, low)
		}
		d.ready.WriteRune(r)
	}
	return d.ready.Read(p)
}

func (d *decoder) unit() (rune, error) {
	var b [2]byte
	_, err := io.ReadFull(d.in, b[:])
	return rune(d.order.Uint16(b[:])), err
}
