package proto

import (
	"bytes"
	"slices"

	"google.golang.org/protobuf/encoding/protowire"
)

// A frame is closed at this size, well below what peers accept.
const fullFrame = 1 << 20

// A Batch builds frames of keys that any peer can read.
type Batch struct {
	head    []byte // the envelope's fields before the keys
	frames  []byte
	open    int // where the unfinished frame starts
	scratch []byte
}

// NewBatch returns an empty batch of reports or pushes. An empty app is left out of the envelope.
func NewBatch(t Type, app string) *Batch {
	head := appendNumber(nil, tagMagic, 0)
	if app != "" {
		head = append(head, tagEnvelopeApp)
		head = protowire.AppendString(head, app)
	}
	head = appendNumber(head, tagType, uint64(t))
	return &Batch{head: head}
}

// Add appends r. It returns false, and leaves the batch as it was, if the key
// is longer than MaxKey or if r's bytes would hold the delimiter.
func (b *Batch) Add(r *Record) bool {
	if len(r.Key) > MaxKey {
		return false
	}

	before := len(b.frames)
	if cap(b.frames)-before < 128 {
		b.frames = slices.Grow(b.frames, max(before, 256)) // append would grow it in small steps
	}
	if before == b.open { // r is the first key of its frame
		b.frames = append(b.frames, b.head...)
	}
	b.scratch = r.appendTo(b.scratch[:0])
	b.frames = protowire.AppendBytes(append(b.frames, tagKeys), b.scratch)

	// The delimiter cannot span two records: none starts or ends with a part
	// of it that its neighbour could complete.
	if bytes.Contains(b.frames[before:], []byte(Delimiter)) {
		b.frames = b.frames[:before]
		return false
	}

	if len(b.frames)-b.open >= fullFrame {
		b.endFrame()
	}
	return true
}

func (b *Batch) endFrame() {
	if len(b.frames) > b.open {
		b.frames = append(b.frames, Delimiter...)
		b.open = len(b.frames)
	}
}

// Size returns the number of bytes added since the last Take.
func (b *Batch) Size() int { return len(b.frames) }

// Take returns the frames built so far, nil if none, and empties the batch.
// The caller owns them.
func (b *Batch) Take() []byte {
	b.endFrame()
	frames := b.frames
	if len(frames) == 0 {
		return nil
	}
	b.frames = nil
	b.open = 0
	return frames
}

// Flush is Take for a batch that is used again and again. The frames are valid only until the next Add.
func (b *Batch) Flush() []byte {
	b.endFrame()
	frames := b.frames
	b.frames = frames[:0]
	b.open = 0
	return frames
}
