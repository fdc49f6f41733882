// Package proto is the wire format that workers and clients share with JD's
// Java hotkey: protobuf messages, each followed by a delimiter.
//
// Keys travel in bulk, so they are read in place with a [Scanner] and written
// with a [Batch] or a [PackedBatch]. The generated types serve every other message.
//
// # Reading the bytes
//
// A protobuf field starts with a tag, which is its number<<3 | its wire type.
// Wire type 0 is followed by a number, and wire type 2 by a length and that
// many bytes. Tags, numbers and lengths are varints: seven bits a byte, lowest
// first, with the top bit set on every byte but the last. So 5 is 05, and
// 300 is ac 02. This is a ping from the app "shop":
//
//	08 00      12 04 73 68 6f 70    18 05      24 28 2a 20 2a 29 24
//	magic: 0   app: "shop"          type: 5    the delimiter
package proto

import (
	"bytes"
	"errors"
	"fmt"

	"google.golang.org/protobuf/encoding/protowire"
	pb "google.golang.org/protobuf/proto"
)

const (
	// Delimiter ends a frame. It may also occur inside one.
	Delimiter = "$(* *)$"
	// MaxFrame is the size of the largest message, without its delimiter.
	MaxFrame = 4 << 20
	// MaxKey is the length of the longest key that workers count, in bytes.
	MaxKey = 4 << 10
)

var (
	// ErrMalformed means that bytes cannot be part of a frame.
	ErrMalformed = errors.New("not a hotkey frame")
	// ErrTooLarge means that a message exceeds MaxFrame.
	ErrTooLarge = errors.New("frame is larger than 4 MiB")
	// ErrUnsafe means that a Java peer would cut a frame short.
	ErrUnsafe = errors.New("message holds the frame delimiter " + Delimiter)
)

// moreBytes is the bit that is set on every byte of a varint but the last.
// A byte below it is a whole varint.
const moreBytes = 0x80

// maxShortVarint is the largest varint of two bytes.
const maxShortVarint = 1<<14 - 1

// shortVarint reads a varint of one or two bytes, and returns how many follow the first. For a longer one,
// the value is above maxShortVarint. It has no branch, as messages of mixed lengths would mispredict it.
func shortVarint(first, second byte) (value, extra int) {
	extra = int(first >> 7)
	return int(first&low7Bits) | int(second)<<7&-extra, extra
}

// The wire types of hotkey's fields, which are the low three bits of a tag.
const (
	wireNumber = 0
	wireBytes  = 2
)

// Tags of the envelope's fields, as on the wire.
const (
	tagMagic       = 1<<3 | wireNumber // 08
	tagEnvelopeApp = 2<<3 | wireBytes  // 12
	tagType        = 3<<3 | wireNumber // 18
	tagKeys        = 5<<3 | wireBytes  // 2a
)

// NewEnvelope returns an envelope with the fields that Java needs. An empty app is left out.
func NewEnvelope(t Type, app string) *Envelope {
	e := &Envelope{Magic: new(int32), Type: &t}
	if app != "" {
		e.App = &app
	}
	return e
}

// Encode returns e as a frame that any peer can read.
func Encode(e *Envelope) ([]byte, error) {
	frame, err := pb.Marshal(e)
	if err != nil {
		return nil, fmt.Errorf("encode %v frame: %w", e.GetType(), err)
	}
	size := len(frame)
	if size > MaxFrame {
		return nil, ErrTooLarge
	}

	frame = append(frame, Delimiter...)
	if bytes.Index(frame, []byte(Delimiter)) != size {
		return nil, ErrUnsafe
	}
	return frame, nil
}

// A Frame is one message, read in place. It aliases the bytes that it was
// scanned from, and is valid for as long as they are.
type Frame struct {
	Type Type // Type_EMPTY if the message has none
	App  []byte

	message []byte
	keys    []byte // from the first unread key to the end of the last
	err     error

	packed        []byte  // the Packed message, until Next comes to it
	packedRepeats bool    // the envelope has that field more than once
	columns       columns // what is unread of it
	time          int64
}

// Envelope decodes the whole message into memory of its own.
func (f *Frame) Envelope() (*Envelope, error) {
	e := new(Envelope)
	if err := pb.Unmarshal(f.message, e); err != nil {
		return nil, fmt.Errorf("%w: %w", ErrMalformed, err)
	}
	return e, nil
}

// Next reads the frame's next key into r, packed or not. It returns false after the last
// key, or at one that is malformed: see [Frame.Err].
func (f *Frame) Next(r *Record) bool {
	// The scanner has checked the top level, so lengths can be trusted here.
	for b := f.keys; len(b) > 0; {
		var field []byte
		if b[0] == tagKeys && b[1] < moreBytes {
			// The usual case is a Key message of under 128 bytes: 2a, its length, and itself.
			end := 2 + int(b[1])
			field, f.keys = b[2:end], b[end:]
		} else {
			// This is a longer Key message, or another field that lies between two of them.
			num, typ, n := protowire.ConsumeTag(b)
			value := b[n:]
			b = value[protowire.ConsumeFieldValue(num, typ, value):]
			if protowire.EncodeTag(num, typ) != tagKeys {
				continue
			}
			field, _ = protowire.ConsumeBytes(value)
			f.keys = b
		}

		if !r.readUsual(field) && !r.readAny(field) {
			return f.fail()
		}
		return true
	}
	return f.nextPacked(r)
}

// Done says whether Next has nothing left to read.
func (f *Frame) Done() bool { return len(f.keys) == 0 && f.packed == nil && f.columns.size() == 0 }

// fail ends the reading of keys, and returns false.
func (f *Frame) fail() bool {
	f.keys = nil
	f.packed = nil
	f.columns = columns{}
	f.err = ErrMalformed
	return false
}

// Err returns ErrMalformed if Next stopped at a key that it could not read.
func (f *Frame) Err() error { return f.err }
