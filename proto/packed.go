package proto

import (
	"encoding/binary"

	"google.golang.org/protobuf/encoding/protowire"
	pb "google.golang.org/protobuf/proto"
)

// A Packed message has its reports in three columns. Here is one use of "k1", and three of "k22":
//
//	08 ...   12 05 6b 31 6b 32 32   1a 02 02 03     22 02 08 18
//	time     keys: "k1k22"          lengths: 2, 3   uses: 1<<3, 3<<3
const (
	tagPacked = 26<<3 | wireBytes // d2 01, in the envelope

	tagPackedTime    = 1<<3 | wireNumber
	tagPackedKeys    = 2<<3 | wireBytes
	tagPackedLengths = 3<<3 | wireBytes
	tagPackedUses    = 4<<3 | wireBytes

	// A number in uses has the key type in its lowest two bits, then copy, then the count.
	packedTypeMask   = 0b011
	packedCopyBit    = 0b100
	packedCountShift = 3
)

// columns are the fields of a Packed message, as on the wire.
type columns struct{ keys, lengths, uses []byte }

func (c *columns) size() int { return len(c.keys) + len(c.lengths) + len(c.uses) }

// A PackedBatch builds frames of packed reports, for a worker whose [Welcome] has packed set.
// The zero value is ready to use.
type PackedBatch struct {
	columns
	time   int64
	frames []byte // those that are full
}

// Add appends a report of r.Count uses. It keeps r's Key, Type, Count and Copy, and the Time of a
// frame's last report. It returns false if the key is longer than MaxKey, or the count or type is out of range.
func (b *PackedBatch) Add(r *Record) bool {
	if len(r.Key) > MaxKey || uint64(r.Count) >= 1<<(64-packedCountShift) || uint32(r.Type) > packedTypeMask {
		return false
	}
	uses := uint64(r.Count)<<packedCountShift | uint64(r.Type)
	if r.Copy {
		uses |= packedCopyBit
	}
	b.keys = append(b.keys, r.Key...)
	b.lengths = binary.AppendUvarint(b.lengths, uint64(len(r.Key)))
	b.uses = binary.AppendUvarint(b.uses, uses)
	b.time = r.Time

	if b.size() >= fullPackedFrame {
		b.endFrame()
	}
	return true
}

// A frame that arrives in two reads is copied, so frames are kept well below the size of a read.
const fullPackedFrame = 32 << 10

func (b *PackedBatch) endFrame() {
	if len(b.uses) == 0 {
		return
	}
	size := 1 + protowire.SizeVarint(uint64(b.time))
	for _, column := range [...][]byte{b.keys, b.lengths, b.uses} {
		size += 1 + protowire.SizeBytes(len(column))
	}

	f := appendNumber(b.frames, tagMagic, 0)
	f = appendNumber(f, tagType, uint64(Type_REPORT))
	f = appendNumber(f, tagPacked, uint64(size))
	f = appendNumber(f, tagPackedTime, uint64(b.time))
	f = protowire.AppendBytes(append(f, tagPackedKeys), b.keys)
	f = protowire.AppendBytes(append(f, tagPackedLengths), b.lengths)
	f = protowire.AppendBytes(append(f, tagPackedUses), b.uses)
	f = append(f, Delimiter...)
	b.frames = f

	b.columns = columns{keys: b.keys[:0], lengths: b.lengths[:0], uses: b.uses[:0]}
}

// Flush returns the frames built so far, and empties the batch. They are valid until the next Add.
func (b *PackedBatch) Flush() []byte {
	b.endFrame()
	frames := b.frames
	b.frames = frames[:0]
	return frames
}

// openPacked finds the columns of the frame's Packed message.
func (f *Frame) openPacked() bool {
	message := f.packed
	f.packed = nil
	if !f.packedRepeats && f.readColumns(message) {
		return true
	}

	// Protobuf allows other layouts, such as a field in several parts. The generated code turns them into ours.
	e, err := f.Envelope()
	if err != nil {
		return false
	}
	p := e.GetPacked()
	message, err = pb.Marshal(&Packed{Time: p.Time, Keys: p.Keys, Lengths: p.Lengths, Uses: p.Uses})
	return err == nil && f.readColumns(message)
}

// readColumns reads a Packed message that has only known fields, in order, and none twice.
func (f *Frame) readColumns(b []byte) bool {
	f.time = 0
	if len(b) > 0 && b[0] == tagPackedTime {
		time, n := protowire.ConsumeVarint(b[1:])
		if n < 0 {
			return false
		}
		f.time = int64(time)
		b = b[1+n:]
	}
	f.columns.keys, b = cutColumn(b, tagPackedKeys)
	f.columns.lengths, b = cutColumn(b, tagPackedLengths)
	f.columns.uses, b = cutColumn(b, tagPackedUses)
	return len(b) == 0
}

// cutColumn cuts a field from the start of b, if it is there and whole.
func cutColumn(b []byte, tag byte) (column, rest []byte) {
	if len(b) == 0 || b[0] != tag {
		return nil, b
	}
	column, n := protowire.ConsumeBytes(b[1:])
	if n < 0 {
		return nil, b
	}
	return column, b[1+n:]
}

// nextPacked is Next for the reports of a Packed message.
func (f *Frame) nextPacked(r *Record) bool {
	if f.packed != nil && !f.openPacked() {
		return f.fail()
	}
	c := &f.columns
	if len(c.uses) == 0 || len(c.lengths) == 0 {
		if c.size() > 0 { // one column is longer than the others
			return f.fail()
		}
		return false
	}

	length, lengthSize := uint64(c.lengths[0]), 1
	uses, usesSize := uint64(c.uses[0]), 1
	if length|uses >= moreBytes {
		length, lengthSize = protowire.ConsumeVarint(c.lengths)
		uses, usesSize = protowire.ConsumeVarint(c.uses)
	}
	if lengthSize < 0 || usesSize < 0 || length > uint64(len(c.keys)) {
		return f.fail()
	}

	*r = Record{}
	r.Key = c.keys[:length]
	r.Time = f.time
	r.Count = int64(uses >> packedCountShift)
	r.Type = KeyType(uses & packedTypeMask)
	r.Copy = uses&packedCopyBit != 0

	c.keys = c.keys[length:]
	c.lengths = c.lengths[lengthSize:]
	c.uses = c.uses[usesSize:]
	return true
}
