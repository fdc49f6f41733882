package detect

import (
	"math"
	"math/bits"
	"unsafe"
)

const (
	ways           = 8
	bucketsPerPage = 64
	windowsPerPage = ways * bucketsPerPage
	pageBytes      = int64(unsafe.Sizeof(page{}))

	// A key that was just pushed never gives way, or it could be pushed again too soon.
	pushedHeat = math.MaxUint16
)

// A fingerprint is a key's seeded hash. Its bits have separate jobs:
//
//	high: shard (top 16) · batch index · page (bottom bits)
//	low:  tag (top 16) · two buckets (6 each) · the rest of the identity (32)
type fingerprint struct{ high, low uint64 }

func (f fingerprint) shard(shards int) int { return int(f.high>>48) & (shards - 1) }
func (f fingerprint) tag() uint64          { return f.low>>48 | 1 } // zero marks a vacant way

func (f fingerprint) buckets() (a, b uint16) {
	return uint16(f.low>>32) % bucketsPerPage, uint16(f.low>>38) % bucketsPerPage
}

// A page is a small hash table. A key lives in either of two buckets, which
// lets a page fill to about four fifths before it must split.
type page struct {
	buckets [bucketsPerPage]bucket
	windows [windowsPerPage]window
}

// A bucket describes eight windows in one cache line, so that finding a key,
// a free way or the coldest key touches none of them.
type bucket struct {
	tags    [2]uint64 // 16 bits a way
	expires [ways]uint32
	heat    [ways]uint16 // the window's total when last counted
}

func (b *bucket) live(way uint16, now moment) bool { return b.expires[way] > now.tick }
func (b *bucket) tag(way uint16) uint64            { return b.tags[way/4] >> (way % 4 * 16) & 0xffff }

func (b *bucket) set(way uint16, tag uint64, expires uint32, heat uint16) {
	shift := way % 4 * 16
	b.tags[way/4] = b.tags[way/4]&^(0xffff<<shift) | tag<<shift
	b.expires[way], b.heat[way] = expires, heat
}

// coldest returns the number of free ways, and the least rank: a way's heat,
// zero if it is free, above three bits that name it.
func (b *bucket) coldest(now moment, tieBreak uint32) (free int, rank uint32) {
	rank, free = math.MaxUint32, ways
	for way := range uint32(ways) {
		live := (int64(now.tick) - int64(b.expires[way])) >> 63 // all ones or none: a branch would be mispredicted
		free += int(live)
		rank = min(rank, uint32(b.heat[way])<<3&uint32(live)|(way^tieBreak))
	}
	return free, rank
}

func (p *page) bucketAt(at uint16) (*bucket, uint16) {
	return &p.buckets[at/ways%bucketsPerPage], at % ways
}

// candidates has a bit for each way whose tag may be f's: see candidate.
func (p *page) candidates(f fingerprint) uint64 {
	const ones, tops = 0x0001_0001_0001_0001, 0x8000_8000_8000_8000
	want := f.tag() * ones
	equal := func(tags uint64) uint64 { return ((tags ^ want) - ones) &^ (tags ^ want) & tops }
	a, b := f.buckets()
	first, second := &p.buckets[a].tags, &p.buckets[b].tags
	return equal(first[0])>>3 | equal(first[1])>>2 | equal(second[0])>>1 | equal(second[1])
}

// candidate returns the place that the lowest bit of a candidates set stands for.
func (f fingerprint) candidate(set uint64) uint16 {
	bit := uint16(bits.TrailingZeros64(set))
	bucket := uint16(f.low>>(32+bit&2*3)) % bucketsPerPage
	return bucket*ways + bit&1*4 + bit/16
}

// holds asks the tag too, as a window keeps its old key until the next one is counted.
func (p *page) holds(at uint16, f fingerprint) bool {
	b, way := p.bucketAt(at)
	return b.tag(way) == f.tag() && p.windows[at%windowsPerPage].is(f)
}

func (p *page) find(f fingerprint) (at uint16, found bool) {
	for set := p.candidates(f); set != 0; set &= set - 1 {
		if at = f.candidate(set); p.holds(at, f) {
			return at, true
		}
	}
	return 0, false
}

// vacancy returns the best place for a new key, and the heat of the key that
// is there: zero if the place is free. Among equally cold keys tieBreak
// chooses. It must vary, or two busy newcomers could evict each other for ever.
func (p *page) vacancy(f fingerprint, now moment, tieBreak uint32) (at, heat uint16) {
	a, b := f.buckets()
	freeA, rank := p.buckets[a].coldest(now, tieBreak)
	freeB, rankB := p.buckets[b].coldest(now, tieBreak)
	if int64(ways-freeB)<<32|int64(rankB) < int64(ways-freeA)<<32|int64(rank) {
		a, rank = b, rankB
	}
	return a*ways + uint16((rank^tieBreak)%ways), uint16(rank >> 3)
}

func (p *page) vacate(at uint16) {
	b, way := p.bucketAt(at)
	b.set(way, 0, 0, 0)
}

func (p *page) keys(now moment) (n int) {
	for i := range p.buckets {
		free, _ := p.buckets[i].coldest(now, 0)
		n += ways - free
	}
	return n
}

// move takes the key at from to a place in the same bucket of another page.
func (p *page) move(from uint16, other *page, to uint16) {
	b, way := p.bucketAt(from)
	target, targetWay := other.bucketAt(to)
	target.set(targetWay, b.tag(way), b.expires[way], b.heat[way])
	other.windows[to] = p.windows[from]
	b.set(way, 0, 0, 0)
}

// splitInto moves the keys that have this bit set to an empty page.
func (p *page) splitInto(other *page, bit uint64, now moment) {
	for at := range uint16(windowsPerPage) {
		if b, way := p.bucketAt(at); !b.live(way, now) {
			p.vacate(at)
		} else if p.windows[at].high&bit != 0 {
			p.move(at, other, at)
		}
	}
}

// fitsWith says whether two pages would make one without loss, and with room to spare.
func (p *page) fitsWith(other *page, now moment) bool {
	keys := 0
	for i := range p.buckets {
		free, _ := p.buckets[i].coldest(now, 0)
		otherFree, _ := other.buckets[i].coldest(now, 0)
		if keys += 2*ways - free - otherFree; free+otherFree < ways || keys > windowsPerPage/2 {
			return false
		}
	}
	return true
}

// absorb takes over other's keys. Where a bucket overflows, the coldest are lost.
func (p *page) absorb(other *page, now moment) (lost uint64) {
	for at := range uint16(windowsPerPage) {
		b, way := other.bucketAt(at)
		if !b.live(way, now) {
			continue
		}
		free, rank := p.buckets[at/ways].coldest(now, 0)
		if free == 0 {
			lost++
		}
		if uint16(rank>>3) < b.heat[way] {
			other.move(at, p, at-way+uint16(rank%ways))
		}
	}
	return lost
}
