package detect

// A state is the last word of a slot. After the check, it has either the counts of
// a small window or the number of a wide one.
//
// A small window's counts are one hex digit for each slice, the newest on the right.
// So 0000000302 is two uses in this slice and three in the last but one.
type state uint64

const (
	countBits = 4
	maxSmall  = 1<<countBits - 1 // the highest count of a slice

	countsMask state = 1<<(slices*countBits) - 1
	wideBit    state = countsMask + 1
	checkShift       = slices*countBits + 1
	checkBits        = ^(wideBit | countsMask)
)

// withoutCounts returns what tells whose state it is, and of which kind.
func (s state) withoutCounts() state { return s &^ countsMask }

func (s state) isWide() bool { return s&wideBit != 0 }

// window returns the number of the wide window, for a state that has one.
func (s state) window() line { return line(s) }

// aged returns the counts after some slices have passed. The oldest fall off on the
// left: two slices later, 5000000302 is 0000030200.
func (s state) aged(passed uint32) state {
	return s << (min(passed, slices) * countBits % 64) & countsMask
}

// count returns the uses of the slice that is this many before the newest.
func (s state) count(age uint32) uint32 { return uint32(s >> (age * countBits) & maxSmall) }

// total adds up the ten counts. It first adds each pair into a byte. Multiplying by
// 0101010101 then adds all five bytes in the fifth. Nothing carries, as 150 is the most.
//
//	counts         5 0 0 0 0 1 f 3 0 2
//	right digits    00  00  01  03  02
//	left digits     05  00  00  0f  00
//	pairs           05  00  01  12  02
//	fifth byte      1a                    26 uses
func (s state) total() uint32 {
	const rightDigits, eachByte = 0x0f_0f_0f_0f_0f, 0x01_01_01_01_01
	pairs := s&rightDigits + s>>countBits&rightDigits
	return uint32(uint8(pairs * eachByte >> 32))
}
