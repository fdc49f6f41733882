package proto

import "encoding/binary"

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
}

// NewUseReader returns a reader for the reports of app.
func NewUseReader(app string) *UseReader {
	var name, mask [16]byte
	for i := 1; i <= min(len(name), len(app)); i++ {
		name[len(name)-i] = app[len(app)-i]
		mask[len(mask)-i] = 0xff
	}

	r := &UseReader{app: app, head: string(NewBatch(Type_REPORT, app).head)}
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

// readFull knows the layout of Record.readUsual. As it also knows the app's length,
// it finds the head and the tail from a message's end, without waiting for the key's length.
func (r *UseReader) readFull(keys []byte, uses []Use) (n, size int) {
	const (
		beforeKey = 2 + 9 // the message's tag and length, the time word and the key's length
		// The count may be anything below 128, and the type anything below 4.
		headMask = 0xff_ff_80_ff
		tailMask = 0xff_ff_fc_ff
	)
	afterKey := 4 + len(r.app) + 4
	wantHead := headShape | uint32(len(r.app))<<24

	rest := keys
	for ; n < len(uses) && len(rest) >= 2; n++ {
		end := 2 + int(rest[1])
		if rest[0] != tagKeys || rest[1] >= moreBytes || end < minUse || end > len(rest) {
			break
		}
		b := rest[:end]
		hasID := len(b) > idEnd+minUse && b[2] == tagID && b[3] == idSize
		if hasID {
			b = b[idEnd:]
		}
		keyEnd := len(b) - afterKey
		if keyEnd < beforeKey || len(b) < minUse {
			break
		}

		timeWord := binary.LittleEndian.Uint64(b[2:])
		head := binary.LittleEndian.Uint32(b[keyEnd:])
		last := (*[minUse]byte)(b[len(b)-minUse:])
		tail := binary.LittleEndian.Uint32(last[16:])
		count := uint8(head >> 8)

		// Each part is zero if its bytes are as they should be, so one branch tests them all.
		faults := timeWord&timeMask ^ timeShape
		faults |= uint64(int(b[beforeKey-1]) ^ (keyEnd - beforeKey))
		faults |= uint64(head&headMask ^ wantHead | (tail&tailMask ^ tailShape))
		faults |= binary.LittleEndian.Uint64(last[0:])&r.appMasks[0] ^ r.appWords[0]
		faults |= binary.LittleEndian.Uint64(last[8:])&r.appMasks[1] ^ r.appWords[1]
		if faults != 0 || count == 0 {
			break
		}
		if len(r.app) > 16 && string(b[keyEnd+4:len(b)-4]) != r.app {
			break
		}

		u := &uses[n]
		u.Key = b[beforeKey:keyEnd]
		u.Time = usualTime(timeWord)
		u.Count = int64(count)
		u.Type = KeyType(uint8(tail >> 8))
		u.Copy = false
		u.HasID = hasID
		rest = rest[end:]
	}
	return n, len(keys) - len(rest)
}

// minUse is the size of the shortest message that readFull takes: two words that end with the app, and the tail.
const minUse = 16 + 4

// readPacked stops at what nextPacked must look into, such as a count of zero or columns that disagree.
func (f *Frame) readPacked(uses []Use) (n int) {
	if f.packed != nil && !f.openPacked() {
		f.fail()
		return 0
	}

	keys, lengths, numbers := f.columns.keys, f.columns.lengths, f.columns.uses
	uses = uses[:min(len(uses), len(lengths), len(numbers))]
	lengths, numbers = lengths[:len(uses)], numbers[:len(uses)]
	for ; n < len(uses); n++ {
		length, number := lengths[n], numbers[n]
		if length|number >= moreBytes || number>>packedCountShift == 0 || int(length) > len(keys) {
			break
		}
		u := &uses[n]
		u.Key = keys[:length]
		u.Time = f.time
		u.Count = int64(number >> packedCountShift)
		u.Type = KeyType(number & packedTypeMask)
		u.Copy = number&packedCopyBit != 0
		u.HasID = false
		keys = keys[length:]
	}
	f.columns = columns{keys: keys, lengths: f.columns.lengths[n:], uses: f.columns.uses[n:]}
	return n
}
