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
}

// Tags of a key's fields, as on the wire.
const (
	tagID         = 1<<3 | 2
	tagTime       = 2 << 3
	tagKey        = 3<<3 | 2
	tagCount      = 4 << 3
	tagApp        = 5<<3 | 2
	tagKeyType    = 6 << 3
	tagRemove     = 7 << 3
	tagInvalidate = 16 << 3
	tagTTL        = 17 << 3
)

// readUsual reads, in a straight line, the layout that clients write: fields
// in order, a six-byte time (1971 to 2109), and every other number below 128.
func (r *Record) readUsual(b []byte) bool {
	var id []byte
	if len(b) > 34 && b[0] == tagID && b[1] == 32 {
		id, b = b[2:34], b[34:]
	}
	if len(b) < 9 {
		return false
	}
	// One word holds the time's tag, its six bytes and the key's tag.
	w := binary.LittleEndian.Uint64(b)
	keyEnd := 9 + int(b[8])
	if w&0xff_808080808080_ff != tagKey<<56|0x008080808080<<8|tagTime || b[8] >= 0x80 || len(b) < keyEnd+4 {
		return false
	}
	key, b := b[9:keyEnd], b[keyEnd:]
	head := binary.LittleEndian.Uint32(b)
	appEnd := 4 + int(b[3])
	if head&0x80ff80ff != tagApp<<16|tagCount || len(b) != appEnd+4 {
		return false
	}
	tail := binary.LittleEndian.Uint32(b[appEnd:])
	if tail&0x80ff80ff != tagRemove<<16|tagKeyType {
		return false
	}
	r.ID, r.Key, r.App = id, key, b[4:appEnd]
	pairs := w>>8&0x007f_007f_007f | w>>9&0x3f80_3f80_3f80 // 14 bits in every 16
	r.Time = int64(pairs&0x3fff | pairs>>2&(0x3fff<<14) | pairs>>32<<28)
	r.Count, r.TTL = int64(head>>8&0x7f), 0
	r.Type, r.Remove, r.Invalidate = KeyType(tail>>8&0x7f), tail>>24 != 0, false
	return true
}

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
	return b
}

func appendNumber(b []byte, tag, value uint64) []byte {
	return binary.AppendUvarint(binary.AppendUvarint(b, tag), value)
}
