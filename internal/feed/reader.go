package feed

import (
	"fmt"
	"io"

	"github.com/hotkey/hotkey/proto"
)

const (
	// idleBuffer is the size of a Reader's buffer between frames. It grows only for as long as a frame needs.
	idleBuffer = 4 << 10
	maxBuffer  = proto.MaxFrame + len(proto.Delimiter)
)

// A Reader reads messages from a stream.
type Reader struct {
	source   io.Reader
	unread   []byte // its spare capacity takes the next read
	grown    bool   // unread is part of a buffer larger than idleBuffer
	splitter splitter
}

// NewReader returns a Reader that takes frames of up to proto.MaxFrame.
func NewReader(source io.Reader) *Reader {
	return &Reader{source: source}
}

// Read returns the next message.
func (r *Reader) Read() (Message, error) {
	frame, err := r.nextFrame()
	if err != nil {
		return Message{}, err
	}
	m, err := decode(frame)
	if err != nil {
		return Message{}, fmt.Errorf("not a console feed frame: %w", err)
	}
	return m, nil
}

func (r *Reader) nextFrame() ([]byte, error) {
	var err error
	for {
		if advance, frame := r.splitter.split(r.unread); advance > 0 {
			r.unread = r.unread[advance:]
			return frame, nil
		}
		if err != nil { // The bytes that came with it have had their turn.
			return nil, err
		}
		err = r.fill()
	}
}

// fill reads once more from the source.
func (r *Reader) fill() error {
	have := len(r.unread)
	if have >= maxBuffer {
		return fmt.Errorf("a frame is over %d MiB; send fewer keys in each", proto.MaxFrame>>20)
	}

	full := have == cap(r.unread)
	oversized := r.grown && 2*have <= idleBuffer
	if full || oversized {
		size := min(max(2*have, idleBuffer), maxBuffer)
		r.unread = append(make([]byte, 0, size), r.unread...)
		r.grown = size > idleBuffer
	}

	n, err := r.source.Read(r.unread[have:cap(r.unread)])
	r.unread = r.unread[:have+n]
	return err
}

// A splitter finds the end of a frame. JD's workers do not escape the
// delimiter, so it passes over one that is within a JSON string.
type splitter struct {
	scanned  int // kept between calls, so that a frame that arrives in pieces is scanned once
	inString bool
}

// split returns the first frame of data and its length with the delimiter, or 0 if it is not all there.
func (s *splitter) split(data []byte) (advance int, frame []byte) {
	for ; s.scanned+len(proto.Delimiter) <= len(data); s.scanned++ {
		switch data[s.scanned] {
		case '"':
			s.inString = !s.inString
		case '\\':
			s.scanned++ // Skip the escaped byte.
		case '$':
			// Outside a string, JSON has no dollar sign, so this starts the delimiter.
			if !s.inString {
				frame = data[:s.scanned]
				s.scanned = 0
				return len(frame) + len(proto.Delimiter), frame
			}
		}
	}
	return 0, nil
}
