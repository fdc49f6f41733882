package detect

import (
	"encoding/binary"
	"math/bits"
	"math/rand/v2"

	"github.com/zeebo/xxh3"
)

// A fingerprint is a key's hash, under a random seed. Its bits have separate jobs:
//
//	high  | shard 8 | unused 8 | tag 16 | id 32                       |
//	low   | check 23 | unused 9 | place in a batch 16 | right 8 | left 8 |   of which 12, 5 and 7 are used
//
// A slot stores the tag, id and check, which are 71 bits. To be taken for a stored key,
// a new one must also choose that key's bucket, which adds 7, and its shard. So with
// all 2²⁴ slots of 256 MiB in use, its chance is 2⁻⁵⁴ over the number of shards. There is a
// shard for each loop at least, and a loop meets up to 15 million new keys a second.
// That makes about one mistake in 38 years for a worker.
type fingerprint struct{ high, low uint64 }

// seeds are the random numbers that keep a client from choosing keys that collide.
type seeds [6]uint64

func newSeeds(random *rand.Rand) (s seeds) {
	for i := range s {
		s[i] = random.Uint64()
	}
	return s
}

// fingerprint hashes a key. One of 8 to 16 bytes is taken as two words, which is quicker than xxh3.
func (s *seeds) fingerprint(key []byte, kind uint8) fingerprint {
	if fitsTwoWords(key) {
		return s.ofWords(wordsOf(key, kind))
	}
	h := xxh3.Hash128Seed(key, s[kind%Kinds])
	return fingerprint{high: h.Hi, low: h.Lo}
}

func fitsTwoWords(key []byte) bool { return len(key) >= 8 && len(key) <= 16 }

// wordsOf returns a key's first and last word, which may overlap, and a third with its length and kind.
func wordsOf(key []byte, kind uint8) (first, last, shape uint64) {
	first = binary.LittleEndian.Uint64(key)
	last = binary.LittleEndian.Uint64(key[len(key)-8:])
	return first, last, uint64(len(key))<<8 | uint64(kind)
}

// ofWords hashes the words of a key. Their 128-bit product tells keys of one shape apart. Two more
// products spread it evenly, each folded into a word in which every bit depends on all of both factors.
func (s *seeds) ofWords(first, last, shape uint64) fingerprint {
	high, low := bits.Mul64(first^s[0], last^s[1])
	high ^= shape
	aHigh, aLow := bits.Mul64(high^s[2], low^s[3])
	bHigh, bLow := bits.Mul64(high^s[4], low^s[5])
	return fingerprint{high: aHigh ^ aLow, low: bHigh ^ bLow}
}

// shard chooses among a number of shards that is a power of two.
func (f fingerprint) shard(shards int) uint8 { return uint8(f.high>>56) & uint8(shards-1) }

// tag is what a bucket is searched for. It is never vacantTag.
func (f fingerprint) tag() uint64 { return max(f.high>>32&laneMask, 1) }

// id chooses the page, by as many of its low bits as the directory needs.
func (f fingerprint) id() uint32 { return uint32(f.high) }

// buckets returns the key's two buckets in p, an even one and an odd one. With the emptier of two
// to choose from, a page is about half full before any key finds no room. They lie in the same
// 4 KiB, because translating an address can take longer than fetching the line.
func (f fingerprint) buckets(p page) (left, right line) {
	const linesIn4KiB = 4096 / lineBytes
	left = p.first() + 2*line(f.low)%linesPerPage
	right = left&^(linesIn4KiB-1) | line(f.low>>8)%linesIn4KiB | 1
	return left, right
}

// smallState returns the key's state with a small window that has no counts. The interval is
// added to the check, so that counts which were cut for another interval are not found.
func (f fingerprint) smallState(seconds uint32) state {
	return state(f.low+uint64(seconds)<<checkShift) & checkBits
}

// wideState returns the key's state with this wide window.
func (f fingerprint) wideState(window line) state {
	return state(f.low)&checkBits | wideBit | state(window)
}

// owns says whether s is the key's state under any interval.
func (f fingerprint) owns(s state) bool {
	seconds := (s&checkBits - f.smallState(0)) >> checkShift
	return seconds <= state(maxSeconds)
}
