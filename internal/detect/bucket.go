package detect

import "math/bits"

// ways is the number of slots in a bucket.
const ways = 4

// A bucket is four slots in one cache line.
type bucket struct {
	tags    lanes
	expires lanes // the tick from which each slot is free, modulo 2¹⁵: see free
	ids     [ways]uint32
	states  [ways]state
}

// lanes has 16 bits for each way. Read as one word, with way 0 the lowest, it lets one calculation ask all four.
type lanes [ways]uint16

// The compiler makes one load of this, and one store of setWord.
func (l *lanes) word() uint64 {
	return uint64(l[0]) | uint64(l[1])<<16 | uint64(l[2])<<32 | uint64(l[3])<<48
}

func (l *lanes) setWord(w uint64) {
	l[0], l[1], l[2], l[3] = uint16(w), uint16(w>>16), uint16(w>>32), uint16(w>>48)
}

const (
	laneBits = 16
	laneMask = 1<<laneBits - 1
	// Multiplying by eachLane copies a number into every lane.
	eachLane = 0x0001_0001_0001_0001
	laneTops = 0x8000 * eachLane

	vacantTag = 0
	tickMask  = 1<<15 - 1
	tickSigns = 0x4000 * eachLane
	// maxTickAge is how long a bucket may go without clean, before free takes the past for the future.
	maxTickAge = 16_000
)

// A waySet has the top bit set in the lane of each of its ways.
type waySet uint64

// first returns the lowest way of a set that is not empty.
func (s waySet) first() uint { return uint(bits.TrailingZeros64(uint64(s))) / laneBits % ways }

func (s waySet) withoutFirst() waySet { return s & (s - 1) }
func (s waySet) has(way uint) bool    { return s>>(way*laneBits)&0x8000 != 0 }

// size moves each lane's bit to its bottom. Multiplying by eachLane then adds all four in the top lane.
func (s waySet) size() int { return int(s >> 15 * eachLane >> 48) }

// matching returns the ways that have a tag. An exclusive or makes their lanes zero.
// Adding 7fff to a lane's low 15 bits then carries into its top bit, unless they are zero.
// For the tag 00aa:
//
//	tags                      80aa 00aa 0000 1234
//	differences               8000 0000 00aa 129e
//	low bits, plus 7fff       7fff 7fff 80a9 929d
//	or the differences        ffff 7fff 80ab 929f
//	top bits that are clear   0000 8000 0000 0000   way 2
func (b *bucket) matching(tag uint64) waySet {
	const lowBits = 0x7fff * eachLane
	differences := b.tags.word() ^ tag*eachLane
	return waySet(^(differences&lowBits + lowBits | differences) & laneTops)
}

// free returns the ways that have expired at a tick. It subtracts the next tick from
// every lane, modulo 2¹⁵, so bit 14 is the sign. Bit 15 is set beforehand, for a lane to
// borrow from instead of its neighbour. At tick 0004:
//
//	expires             7ff0 0005 0004 0013   7ff0 was before the ticks wrapped
//	with bit 15         fff0 8005 8004 8013
//	less 0005           ffeb 8000 7fff 800e
//	bit 14, moved up    8000 0000 8000 0000   ways 1 and 3
func (b *bucket) free(tick uint32) waySet {
	next := uint64((tick+1)&tickMask) * eachLane
	return waySet(((b.expires.word() | laneTops) - next) & tickSigns << 1)
}

func (b *bucket) live(tick uint32) waySet { return b.free(tick) ^ laneTops }

// clean vacates the expired slots, and brings their times up to the present.
func (b *bucket) clean(tick uint32) {
	free := uint64(b.free(tick)) >> 15 * laneMask // 8000 becomes ffff
	now := uint64(tick&tickMask) * eachLane
	b.tags.setWord(b.tags.word() &^ free)
	b.expires.setWord(b.expires.word()&^free | now&free)
}

// A slot is one way of a bucket: all that is kept of most keys.
type slot struct {
	*bucket
	way uint
}

func (s slot) tag() uint64    { return uint64(s.tags[s.way%ways]) }
func (s slot) expiry() uint32 { return uint32(s.expires[s.way%ways]) }
func (s slot) id() uint32     { return s.ids[s.way%ways] }
func (s slot) state() state   { return s.states[s.way%ways] }

func (s slot) setExpiry(tick uint32) { s.expires[s.way%ways] = uint16(tick & tickMask) }
func (s slot) setState(to state)     { s.states[s.way%ways] = to }

func (s slot) setKey(tag uint64, id uint32) {
	s.tags[s.way%ways] = uint16(tag)
	s.ids[s.way%ways] = id
}

// isWideOf says whether the slot names the key's wide window. It must not have expired.
func (s slot) isWideOf(f fingerprint) bool {
	return s.tag() == f.tag() && s.id() == f.id() && s.state().withoutCounts() == f.wideState(0)
}

func (s slot) vacate(tick uint32) {
	s.tags[s.way%ways] = vacantTag
	s.setExpiry(tick)
}

func (s slot) moveTo(other slot, tick uint32) {
	other.setKey(s.tag(), s.id())
	other.setExpiry(s.expiry())
	other.setState(s.state())
	s.vacate(tick)
}
