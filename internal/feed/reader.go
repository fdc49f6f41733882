package feed

import (
	"bufio"
	"fmt"
	"io"

	"github.com/hotkey/hotkey/proto"
)

// A Reader reads messages from a stream.
type Reader struct{ frames *bufio.Scanner }

// NewReader returns a Reader that takes frames of up to proto.MaxFrame.
func NewReader(source io.Reader) Reader {
	frames := bufio.NewScanner(source)
	frames.Buffer(nil, proto.MaxFrame+len(proto.Delimiter))
	frames.Split(new(splitter).split)
	return Reader{frames: frames}
}

// Read returns the next message.
func (r Reader) Read() (Message, error) {
	if !r.frames.Scan() {
		if err := r.frames.Err(); err != nil {
			return Message{}, err
		}
		return Message{}, io.EOF
	}

	m, err := decode(r.frames.Bytes())
	if err != nil {
		return Message{}, fmt.Errorf("not a console feed frame: %w", err)
	}
	return m, nil
}

// A splitter finds the end of a frame. JD's workers do not escape the
// delimiter, so it passes over one that is within a JSON string.
type splitter struct {
	scanned  int // kept between calls, so that a frame that arrives in pieces is scanned once
	inString bool
}

// split is a bufio.SplitFunc.
func (s *splitter) split(data []byte, _ bool) (advance int, frame []byte, err error) {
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
				return len(frame) + len(proto.Delimiter), frame, nil
			}
		}
	}
	return 0, nil, nil
}
