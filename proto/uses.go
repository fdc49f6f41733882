package proto

import (
	"encoding/binary"

	"google.golang.org/protobuf/encoding/protowire"
)

// A Use is an ordinary report: of the reader's app, no removal, with a positive
// count, a known type and a key within MaxKey. It aliases its frame's bytes.
type Use struct {
	Key         []byte
	Time, Count int64
	Type        KeyType
	Copy        bool
	HasID       bool
}

// A UseReader reads one app's ordinary reports in runs, which takes half the time of [Frame.Next].
type UseReader struct {
	app  string
	head string // how a frame of the app's reports starts
	// The last 16 bytes of the app's name, at the end of two words, and which bytes of those are the name's.
	appWords, appMasks [2]uint64
	usualHead          uint32 // the head word of a report, without its count
}

// NewUseReader returns a reader for the reports of app.
func NewUseReader(app string) *UseReader {
	var name, mask [16]byte
	for i := 1; i <= min(len(name), len(app)); i++ {
		name[len(name)-i] = app[len(app)-i]
		mask[len(mask)-i] = 0xff
	}

	r := &UseReader{app: app, head: string(NewBatch(Type_REPORT, app).head)}
	r.usualHead = headShape | uint32(len(app))<<24
	for i := range r.appWords {
		r.appWords[i] = binary.LittleEndian.Uint64(name[8*i:])
		r.appMasks[i] = binary.LittleEndian.Uint64(mask[8*i:])
	}
	return r
}

// Read fills uses with the frame's next keys, and returns how many it has read. It stops
// before any key that is not a Use or not in the usual layout, and leaves that to [Frame.Next].
func (r *UseReader) Read(f *Frame, uses []Use) int {
	if len(f.keys) == 0 {
		return f.readPacked(uses)
	}
	n, size := r.readFull(f.keys, uses)
	f.keys = f.keys[size:]
	return n
}

// ReadFrames reads the whole frames at the start of data that have nothing but uses, in one walk and without
// a [Scanner]. It returns the number of uses, and the frames' number and size. It stops once uses is a quarter full.
func (r *UseReader) ReadFrames(data []byte, uses []Use) (n, frames, size int) {
	for n < len(uses)/4 && hasPrefix(data[size:], r.head) {
		keys := data[size+len(r.head):]
		more, keysSize := r.readFull(keys, uses[n:])
		if more == 0 || keysSize > MaxFrame-len(r.head) || !hasPrefix(keys[keysSize:], Delimiter) {
			break
		}
		n += more
		frames++
		size += len(r.head) + keysSize + len(Delimiter)
	}
	return n, frames, size
}

func hasPrefix(b []byte, prefix string) bool {
	return len(b) >= len(prefix) && string(b[:len(prefix)]) == prefix
}

// readFull knows the layout of Record.readUsual, but takes keys and counts of any size. As it
// also knows the app's length, it finds the head and the tail from a message's end:
//
//	2a 3a   0a 20 ...   10 81 82 83 84 85 06 1a   02 6b 31   20 03 2a 04   73 68 6f 70   30 00 38 00
//	^size   ID, if any  ^start                               ^keyEnd                                 ^end
//
// It goes by offsets and arrays, as each new slice would cost several instructions.
func (r *UseReader) readFull(keys []byte, uses []Use) (n, size int) {
	const (
		beforeKey = 8 + 1         // the time word and the key's length
		headMask  = 0xff_ff_80_ff // The count may be anything below 128.
		appMask   = 0xff_ff_00_00 // the part of the head that follows the count
		tailMask  = 0xff_ff_fc_ff // The type may be anything below 4.
	)
	if len(r.app) >= moreBytes {
		return 0, 0
	}

	keys = keys[:len(keys):len(keys)]
	for ; n < len(uses) && size+minUse <= len(keys); n++ {
		first := (*[5]byte)(keys[size : size+5])
		length, extra := shortVarint(first[1], first[2])
		start := size + 2 + extra
		end := start + length
		if first[0] != tagKeys || length > maxShortVarint || end < minUse || end > len(keys) {
			break
		}

		u := &uses[n]
		u.Copy = false
		u.HasID = false
		if first[2+extra] == tagID && first[3+extra] == idSize {
			u.HasID = true
			start += idEnd
		}
		keyEnd := end - (4 + len(r.app) + 4)
		if keyEnd < start+beforeKey {
			break
		}

		last := (*[minUse]byte)(keys[end-minUse : end])
		tail := binary.LittleEndian.Uint32(last[16:])
		if tail&tailMask != tailShape ||
			binary.LittleEndian.Uint64(last[0:])&r.appMasks[0] != r.appWords[0] ||
			binary.LittleEndian.Uint64(last[8:])&r.appMasks[1] != r.appWords[1] {
			break
		}
		u.Type = KeyType(uint8(tail >> 8))

		front := (*[beforeKey]byte)(keys[start : start+beforeKey])
		timeWord := binary.LittleEndian.Uint64(front[:])
		if timeWord&timeMask != timeShape {
			break
		}
		u.Time = usualTime(timeWord)

		head := binary.LittleEndian.Uint32(keys[keyEnd : keyEnd+4])
		key := keys[start+beforeKey : keyEnd]
		count := int64(uint8(head >> 8))
		keyLength := int(int8(front[8])) // negative if it has more bytes
		if head&headMask != r.usualHead || keyLength != len(key) {
			if head&appMask != r.usualHead&appMask {
				break
			}
			key, count = cutKeyAndCount(keys[start+8 : keyEnd+2])
		}
		if count <= 0 {
			break
		}
		u.Key = key
		u.Count = count

		if len(r.app) > 16 && string(keys[keyEnd+4:end-4]) != r.app {
			break
		}
		size = end
	}
	return n, size
}

// cutKeyAndCount reads a key's length, the key and the count's field. The count
// is zero unless b is exactly those, and the key is within MaxKey.
func cutKeyAndCount(b []byte) (key []byte, count int64) {
	key, n := protowire.ConsumeBytes(b)
	if n < 0 || n == len(b) || b[n] != tagCount || len(key) > MaxKey {
		return nil, 0
	}
	b = b[n+1:]
	number, n := protowire.ConsumeVarint(b)
	if n != len(b) {
		return nil, 0
	}
	return key, int64(number)
}

// minUse is the size of the shortest message that readFull takes: two words that end with the app, and the tail.
const minUse = 16 + 4

// readPacked stops at what nextPacked must look into, such as a count of zero or columns that disagree.
func (f *Frame) readPacked(uses []Use) (n int) {
	if f.packed != nil && !f.openPacked() {
		f.fail()
		return 0
	}

	c := &f.columns
	var keysRead, lengthsRead, numbersRead uint
	for ; n < len(uses) && lengthsRead < uint(len(c.lengths)) && numbersRead < uint(len(c.uses)); n++ {
		length, lengthSize := uint64(c.lengths[lengthsRead]), 1
		if length >= moreBytes {
			length, lengthSize = binary.Uvarint(c.lengths[lengthsRead:])
			if lengthSize <= 0 || length > MaxKey {
				break
			}
		}
		number, numberSize := uint64(c.uses[numbersRead]), 1
		if number >= moreBytes {
			number, numberSize = binary.Uvarint(c.uses[numbersRead:]) // zero if it is malformed
		}
		keyEnd := keysRead + uint(length)
		if number>>packedCountShift == 0 || keyEnd > uint(len(c.keys)) {
			break
		}
		lengthsRead += uint(lengthSize)
		numbersRead += uint(numberSize)

		u := &uses[n]
		u.Time = f.time
		u.Count = int64(number >> packedCountShift)
		u.Type = KeyType(number & packedTypeMask)
		u.Copy = number&packedCopyBit != 0
		u.HasID = false
		u.Key = c.keys[keysRead:keyEnd]
		keysRead = keyEnd
	}
	*c = columns{keys: c.keys[keysRead:], lengths: c.lengths[lengthsRead:], uses: c.uses[numbersRead:]}
	return n
}
