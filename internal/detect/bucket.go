package detect

import (
	"math"
	"math/bits"

	"github.com/zeebo/xxh3"
)

const (
	ways = 8
	// A key that was just pushed never gives way, or it could be pushed again too soon.
	pushedHeat = math.MaxUint16
)

// A fingerprint is a key's seeded hash. Its bits have separate jobs:
//
//	high: shard (top 16) · place in a batch · page (bottom bits)
//	low:  tag (top 16) · two buckets (6 each) · the rest of the identity (32)
type fingerprint struct{ high, low uint64 }

func fingerprintOf(key []byte, kind uint8, seed uint64) fingerprint {
	h := xxh3.Hash128Seed(key, seed+uint64(kind)*0x9e3779b97f4a7c15)
	return fingerprint{h.Hi, h.Lo}
}

func (f fingerprint) shard(shards int) int { return int(f.high>>48) & (shards - 1) }
func (f fingerprint) tag() uint64          { return f.low>>48 | 1 } // zero marks a vacant way

// choice returns the first place of the key's bucket in p: i is 0 or 1. Having
// two lets a page fill to about four fifths before it must split.
func (f fingerprint) choice(p page, i uint32) place {
	return p.first() + place(f.low>>(32+6*i&63))%bucketsPerPage*ways
}

// A bucket describes eight windows in one cache line, so that finding a key,
// a free way or the coldest key touches none of them.
type bucket struct {
	tags    [2]uint64 // 16 bits a way
	expires [ways]uint32
	heat    [ways]uint16 // the window's total when last counted
}

func (b *bucket) live(way uint32, now moment) bool { return b.expires[way] > now.tick }
func (b *bucket) tag(way uint32) uint64            { return b.tags[way/4] >> (way % 4 * 16) & 0xffff }

func (b *bucket) set(way uint32, tag uint64, expires uint32, heat uint16) {
	shift := way % 4 * 16
	b.tags[way/4] = b.tags[way/4]&^(0xffff<<shift) | tag<<shift
	b.expires[way], b.heat[way] = expires, heat
}

// free has a bit for each way that is not live: see freeWay. It compares two ways at a time.
func (b *bucket) free(now moment) uint64 {
	const tops = 1<<63 | 1<<31
	e, ticks := &b.expires, uint64(now.tick)*(1<<32+1)|tops
	return (ticks-(uint64(e[0])|uint64(e[1])<<32))&tops>>3 | (ticks-(uint64(e[2])|uint64(e[3])<<32))&tops>>2 |
		(ticks-(uint64(e[4])|uint64(e[5])<<32))&tops>>1 | (ticks-(uint64(e[6])|uint64(e[7])<<32))&tops
}

// freeWay returns the way that the lowest bit of a set of free ways stands for.
func freeWay(set uint64) place {
	bit := bits.TrailingZeros64(set)
	return place(bit%4*2 + bit/32)
}

func (b *bucket) keys(now moment) int { return ways - bits.OnesCount64(b.free(now)) }

// coldest returns the way with the least heat, and among equals the first from start on.
func (b *bucket) coldest(start uint32) (way uint32) {
	way = start % ways
	for i := start + 1; i < start+ways && b.heat[way] > 1; i++ { // nothing is colder than 1
		if b.heat[i%ways] < b.heat[way] {
			way = i % ways
		}
	}
	return way
}

// candidates has a bit for each way of two buckets that may have this tag.
func candidates(first, second *bucket, tag uint64) uint64 {
	const ones, tops = 0x0001_0001_0001_0001, 0x8000_8000_8000_8000
	equal := func(tags uint64) uint64 { return ((tags ^ tag*ones) - ones) &^ (tags ^ tag*ones) & tops }
	return equal(first.tags[0])>>3 | equal(first.tags[1])>>2 | equal(second.tags[0])>>1 | equal(second.tags[1])
}

// candidate returns the place that the lowest bit of a set of candidates stands for.
func candidate(first, second place, set uint64) place {
	bit := place(bits.TrailingZeros64(set))
	return first + (second-first)*(bit>>1&1) + bit&1*4 + bit/16
}
