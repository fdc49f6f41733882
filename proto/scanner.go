package proto

import (
	"encoding/binary"
	"io"
	"slices"

	"google.golang.org/protobuf/encoding/protowire"
)

// A Scanner finds where frames end. It walks the envelope's fields instead of
// searching, since keys may hold the delimiter but no field starts with '$'.
// The zero value is ready to use.
type Scanner struct {
	pos       int // start of the first field that is not yet whole
	typ       Type
	hasType   bool
	app, keys span

	packed        span
	packedRepeats bool
}

// A span is the bytes buf[from:to] of the frame being scanned.
type span struct{ from, to int }

const (
	// minTag is the lowest tag, since field numbers start at 1.
	minTag = 1 << 3

	// unusualTagBits are clear only in a one-byte tag of wire type 0 (000) or
	// 2 (010), so one test checks both things:
	//
	//	mask  1 0000 101
	//	2a    0 0101 010   field 5, bytes: usual
	//	18    0 0011 000   field 3, number: usual
	//	0d    0 0001 101   field 1, fixed32: wire type 5
	//	82    1 0000 010   field 16, bytes: the tag has a second byte
	unusualTagBits = moreBytes | 0b101
)

// Scan reads the frame at the start of buf into f and returns its length.
//
// It returns 0 if the frame is not all there. Call it again with the same
// bytes and more: it keeps its place, so a trickled frame costs linear time.
func (s *Scanner) Scan(buf []byte, f *Frame) (int, error) {
	pos := s.pos
	for pos < len(buf) && buf[pos] != Delimiter[0] {
		// The field's content is buf[from:to], and value is its number or its length.
		tag := uint64(buf[pos])
		var value uint64
		from, to := pos+2, pos+2

		// Nearly every field is a one-byte tag and a one-byte length or number.
		if from <= len(buf) && isUsualTag(tag) && buf[pos+1] < moreBytes {
			value = uint64(buf[pos+1])
			if tag&wireBytes != 0 {
				to += int(value)
			}
		} else {
			var err error
			tag, value, from, to, err = fieldAt(buf, pos)
			if err != nil {
				return 0, err
			}
		}

		if to > MaxFrame {
			return 0, ErrTooLarge
		}
		if to > len(buf) {
			s.pos = pos
			return 0, nil
		}

		switch tag {
		case tagKeys:
			if s.keys.to == 0 {
				s.keys.from = pos
			}
			to = skipKeys(buf[:min(len(buf), MaxFrame)], to)
			s.keys.to = to
		case tagEnvelopeApp:
			s.app = span{from: from, to: to}
		case tagPacked:
			s.packedRepeats = s.packed.to != 0
			s.packed = span{from: from, to: to}
		case tagType:
			s.typ = Type(value)
			s.hasType = true
		}
		pos = to
	}
	s.pos = pos
	return s.finish(buf, f)
}

// skipKeys returns the end of the whole Key messages of under 16 KiB that follow each other from pos on.
func skipKeys(buf []byte, pos int) int {
	for uint(pos+2) < uint(len(buf)) && buf[pos] == tagKeys {
		length, extra := shortVarint(buf[pos+1], buf[pos+2])
		end := pos + 2 + extra + length
		if length > maxShortVarint || end > len(buf) {
			break
		}
		pos = end
	}
	return pos
}

func isUsualTag(tag uint64) bool {
	return tag >= minTag && tag&unusualTagBits == 0
}

// finish expects the delimiter, or the start of it, at s.pos.
func (s *Scanner) finish(buf []byte, f *Frame) (int, error) {
	rest := buf[s.pos:]
	if len(rest) < len(Delimiter) {
		if string(rest) != Delimiter[:len(rest)] {
			return 0, ErrMalformed
		}
		return 0, nil
	}
	if string(rest[:len(Delimiter)]) != Delimiter {
		return 0, ErrMalformed
	}

	f.Type = Type_EMPTY
	if s.hasType {
		f.Type = s.typ
	}
	f.App, f.keys = buf[s.app.from:s.app.to], buf[s.keys.from:s.keys.to]
	f.message = buf[:s.pos]
	f.err = nil
	f.packed = nil
	f.columns = columns{}
	if s.packed.to != 0 {
		f.packed = buf[s.packed.from:s.packed.to]
		f.packedRepeats = s.packedRepeats
	}

	n := s.pos + len(Delimiter)
	*s = Scanner{}
	return n, nil
}

// fieldAt reads the head of any field. Its content is buf[from:to], and to
// lies beyond buf if the field is not all there.
func fieldAt(buf []byte, pos int) (tag, value uint64, from, to int, err error) {
	// Uvarint gives a size of 0 if the bytes run out, and a negative one if the number is too large.
	tag, n := binary.Uvarint(buf[pos:])
	if n == 0 {
		return 0, 0, 0, len(buf) + 1, nil
	}
	num, typ := protowire.DecodeTag(tag)
	if n < 0 || !num.IsValid() {
		return 0, 0, 0, 0, ErrMalformed
	}

	from = pos + n
	switch typ {
	case protowire.Fixed32Type:
		return tag, 0, from, from + 4, nil
	case protowire.Fixed64Type:
		return tag, 0, from, from + 8, nil
	case protowire.VarintType, protowire.BytesType:
		// Both go on with a varint, which is read below.
	default:
		return 0, 0, 0, 0, ErrMalformed
	}

	value, n = binary.Uvarint(buf[from:])
	from += n
	switch {
	case n == 0:
		return 0, 0, 0, len(buf) + 1, nil
	case n < 0:
		return 0, 0, 0, 0, ErrMalformed
	case typ == protowire.VarintType:
		return tag, value, from, from, nil
	case value > MaxFrame:
		return 0, 0, 0, 0, ErrTooLarge
	}
	return tag, value, from, from + int(value), nil
}

// A Reader reads frames from a stream.
type Reader struct {
	source  io.Reader
	scanner Scanner
	frame   Frame
	buf     []byte
	start   int // buf[start:] is unread
}

// NewReader returns a Reader whose buffer grows to the largest frame that it meets.
func NewReader(source io.Reader) *Reader { return &Reader{source: source} }

// Read returns the next frame, which is valid until the next call.
func (r *Reader) Read() (*Frame, error) {
	for {
		n, err := r.scanner.Scan(r.buf[r.start:], &r.frame)
		if err != nil {
			return nil, err
		}
		if n > 0 {
			r.start += n
			return &r.frame, nil
		}

		// The frame is not all there. Move it to the front, and read more behind it.
		if r.start > 0 {
			r.buf = slices.Delete(r.buf, 0, r.start)
			r.start = 0
		}
		r.buf = slices.Grow(r.buf, 4096)
		n, err = r.source.Read(r.buf[len(r.buf):cap(r.buf)])
		r.buf = r.buf[:len(r.buf)+n]
		if n == 0 && err != nil {
			return nil, err
		}
	}
}
