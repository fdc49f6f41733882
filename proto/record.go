package proto

import (
	"encoding/binary"

	"google.golang.org/protobuf/encoding/protowire"
)

// A Record is a [Key] message without pointers to numbers. One that was read
// from a [Frame] aliases the frame's bytes.
type Record struct {
	ID, Key, App       []byte
	Time, Count, TTL   int64
	Type               KeyType
	Remove, Invalidate bool
	Copy               bool
	Step               int64
	Revision           int64
	Pattern            int64
}

// Tags of a key's fields, as on the wire.
const (
	tagID         = 1<<3 | wireBytes   // 0a
	tagTime       = 2<<3 | wireNumber  // 10
	tagKey        = 3<<3 | wireBytes   // 1a
	tagCount      = 4<<3 | wireNumber  // 20
	tagApp        = 5<<3 | wireBytes   // 2a
	tagKeyType    = 6<<3 | wireNumber  // 30
	tagRemove     = 7<<3 | wireNumber  // 38
	tagInvalidate = 16<<3 | wireNumber // 80 01
	tagTTL        = 17<<3 | wireNumber // 88 01
	tagRevision   = 18<<3 | wireNumber // 90 01
	tagCopy       = 19<<3 | wireNumber // 98 01
	tagStep       = 20<<3 | wireNumber // a0 01
	tagPattern    = 21<<3 | wireNumber // a8 01
)

// The sizes and masks of readUsual. Words are little-endian, so the first
// byte on the wire is the rightmost in a mask.
const (
	idSize = 32         // Java's IDs are 32 hex digits
	idEnd  = 2 + idSize // after the ID's tag and length

	// timeMask keeps both tags of the time word, and the moreBytes bit of the
	// six bytes between them. That bit must be set on all but the sixth.
	timeMask  = 0xff_80_80_80_80_80_80_ff
	timeShape = tagKey<<56 | 0x00_80_80_80_80_80<<8 | tagTime

	// twoFieldsMask is for a word of tag, number, tag, number. It keeps both
	// tags, and the moreBytes bit of both numbers, which must be clear.
	twoFieldsMask = 0x80_ff_80_ff
	headShape     = tagApp<<16 | tagCount
	tailShape     = tagRemove<<16 | tagKeyType

	low7Bits  = 0x7f   // what one byte of a varint holds
	low14Bits = 0x3fff // what a pair of them holds

	firstOfEachPair  = 0x007f_007f_007f // bits 0 to 6 of every 16
	secondOfEachPair = 0x3f80_3f80_3f80 // bits 7 to 13 of every 16
)

// readUsual reads the layout that clients write: fields in order, a six-byte
// time (1971 to 2109), and every other number below 128. For any other it
// returns false, and leaves r to readAny.
//
// A worker runs this for every report, so it has no loop. It loads three
// words, and checks each with one mask. Here are 3 uses of "k1" in app "shop":
//
//	0a 20 ...   10 81 82 83 84 85 06 1a   02 6b 31   20 03 2a 04   73 68 6f 70   30 00 38 00
//	ID, if any  [------ timeWord -----]   2, "k1"    [-- head -]   "shop"        [-- tail -]
//
//	timeWord  0x1a_06_85_84_83_82_81_10 & timeMask      = 0x1a_00_80_80_80_80_80_10, timeShape
//	head      0x04_2a_03_20             & twoFieldsMask = 0x00_2a_00_20, headShape
//	tail      0x00_38_00_30             & twoFieldsMask = 0x00_38_00_30, tailShape
//
// A count of 300 would make the head 20 ac 02 2a, which gives 0x00_02_80_20 and fails.
func (r *Record) readUsual(b []byte) bool {
	var id []byte
	if len(b) > idEnd && b[0] == tagID && b[1] == idSize {
		id, b = b[2:idEnd], b[idEnd:]
	}

	// The time's tag, its six bytes and the key's tag are followed by the key's length.
	if len(b) < 9 {
		return false
	}
	timeWord := binary.LittleEndian.Uint64(b)
	keyEnd := 9 + int(b[8])
	if timeWord&timeMask != timeShape || b[8] >= moreBytes || len(b) < keyEnd+4 {
		return false
	}
	key, b := b[9:keyEnd], b[keyEnd:]

	// The head is the count's tag, the count, the app's tag and the app's length.
	head := binary.LittleEndian.Uint32(b)
	appEnd := 4 + int(b[3])
	if head&twoFieldsMask != headShape || len(b) != appEnd+4 {
		return false
	}

	// The tail is the key type's tag, the type, the tag of remove, and remove.
	tail := binary.LittleEndian.Uint32(b[appEnd:])
	if tail&twoFieldsMask != tailShape {
		return false
	}

	r.ID = id
	r.Key = key
	r.App = b[4:appEnd]
	r.Time = usualTime(timeWord)
	r.Count = int64((head >> 8) & low7Bits)
	r.TTL = 0
	r.Type = KeyType((tail >> 8) & low7Bits)
	r.Remove = tail>>24 != 0
	r.Invalidate = false
	r.Copy = false
	r.Revision = 0
	r.Step = 0
	r.Pattern = 0
	return true
}

// usualTime decodes the six-byte varint in the middle of a time word. Each
// byte holds seven bits, so the task is to close the gaps between them: first
// within each pair of bytes, and then between the three pairs. For the bytes
// 81 82 83 84 85 06, which hold 1, 2, 3, 4, 5 and 6:
//
//	firsts   0x0005_0003_0001
//	seconds  0x0300_0200_0100   6<<7, 4<<7 and 2<<7
//	pairs    0x0305_0203_0101   14 bits in every 16
//	time     0x0305<<28 | 0x0203<<14 | 0x0101
func usualTime(timeWord uint64) int64 {
	// Shifting by 8 drops the tag. Shifting by one more moves the second byte
	// of each pair down over the first one's moreBytes bit.
	firsts := (timeWord >> 8) & firstOfEachPair
	seconds := (timeWord >> 9) & secondOfEachPair
	pairs := firsts | seconds

	low := pairs & low14Bits
	middle := (pairs >> 2) & (low14Bits << 14)
	high := (pairs >> 32) << 28
	return int64(low | middle | high)
}

// readAny reads any valid Key message, and skips the fields that it does not know.
func (r *Record) readAny(b []byte) bool {
	*r = Record{}
	for len(b) > 0 {
		num, typ, n := protowire.ConsumeTag(b)
		if n < 0 || !num.IsValid() {
			return false
		}
		b = b[n:]

		var number uint64
		var text []byte
		switch typ {
		case protowire.VarintType:
			number, n = protowire.ConsumeVarint(b)
		case protowire.BytesType:
			text, n = protowire.ConsumeBytes(b)
		default:
			n = protowire.ConsumeFieldValue(num, typ, b)
		}
		if n < 0 {
			return false
		}
		b = b[n:]

		switch protowire.EncodeTag(num, typ) {
		case tagID:
			r.ID = text
		case tagTime:
			r.Time = int64(number)
		case tagKey:
			r.Key = text
		case tagCount:
			r.Count = int64(number)
		case tagApp:
			r.App = text
		case tagKeyType:
			r.Type = KeyType(number)
		case tagRemove:
			r.Remove = number != 0
		case tagInvalidate:
			r.Invalidate = number != 0
		case tagTTL:
			r.TTL = int64(number)
		case tagRevision:
			r.Revision = int64(number)
		case tagStep:
			r.Step = int64(number)
		case tagPattern:
			r.Pattern = int64(number)
		case tagCopy:
			r.Copy = number != 0
		}
	}
	return true
}

// appendTo writes every field that Java needs, and the others only if set.
func (r *Record) appendTo(b []byte) []byte {
	if len(r.ID) > 0 {
		b = protowire.AppendBytes(append(b, tagID), r.ID)
	}
	b = appendNumber(b, tagTime, uint64(r.Time))
	b = protowire.AppendBytes(append(b, tagKey), r.Key)
	b = appendNumber(b, tagCount, uint64(r.Count))
	b = protowire.AppendBytes(append(b, tagApp), r.App)
	b = appendNumber(b, tagKeyType, uint64(r.Type))
	b = appendNumber(b, tagRemove, protowire.EncodeBool(r.Remove))
	if r.Invalidate {
		b = appendNumber(b, tagInvalidate, 1)
	}
	if r.TTL != 0 {
		b = appendNumber(b, tagTTL, uint64(r.TTL))
	}
	if r.Revision != 0 {
		b = appendNumber(b, tagRevision, uint64(r.Revision))
	}
	if r.Copy {
		b = appendNumber(b, tagCopy, 1)
	}
	if r.Step != 0 {
		b = appendNumber(b, tagStep, uint64(r.Step))
	}
	if r.Pattern != 0 {
		b = appendNumber(b, tagPattern, uint64(r.Pattern))
	}
	return b
}

func appendNumber(b []byte, tag, value uint64) []byte {
	b = binary.AppendUvarint(b, tag)
	return binary.AppendUvarint(b, value)
}
