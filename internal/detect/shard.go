package detect

import (
	"sync"
	"time"

	"github.com/hotkey/hotkey/rules"
)

// A shard is the part of a Counter that one lock guards.
type shard struct {
	mu      sync.Mutex
	counter *Counter
	table
	// directory maps the low bits of a fingerprint to a page. A page of depth
	// d holds the keys that agree in d bits, and is listed under all of them.
	directory []page
	depths    []uint8
	latest    time.Duration
	now       moment
	growAt    uint32 // the tick before which asking for a page is in vain
	cursor    int    // where the search for pages to merge goes on
	evicted   uint64
	_         [64]byte // shards do not share a cache line
}

// A visit is an entry on its way to its window.
type visit struct {
	*entry
	at, other place // at first its two buckets; then at is its window
	state     visitState
}

type visitState uint8

const (
	guessed visitState = iota // at has its tag, so most likely its window
	claimed                   // at is reserved for it
	unplaced
)

// setTime never goes back, though loops read the clock before they get the lock.
func (s *shard) setTime(now time.Duration) {
	s.latest = max(s.latest, now)
	s.now = momentOf(s.latest)
}

func (s *shard) pageOf(f fingerprint) page { return s.directory[f.high&uint64(len(s.directory)-1)] }

func (s *shard) locate(v *visit) {
	p := s.pageOf(v.fingerprint)
	v.at, v.other = v.choice(p, 0), v.choice(p, 1)
}

// count works through a list of entries in passes. Taken in turn, each would
// wait for memory twice: for its buckets, and then for the window that they
// point to. In a tight loop of loads, the processor waits for dozens at once.
func (s *shard) count(b *Batch, first uint16, now time.Duration, hot []Hot) []Hot {
	s.setTime(now)
	hasRoom, n := len(s.directory) > 0 || s.grow(fingerprint{}), 0
	for i := first; i != noEntry; i, n = b.entries[i].next, n+1 {
		if b.visits[n].entry = &b.entries[i]; hasRoom {
			s.locate(&b.visits[n])
		}
	}
	if !hasRoom {
		s.evicted += uint64(n)
		return hot
	}
	visits := b.visits[:n]
	touchBuckets(s.buckets, visits, 0)
	for i := range visits {
		v := &visits[i]
		if set := candidates(&s.buckets[v.at/ways], &s.buckets[v.other/ways], v.tag()); set != 0 {
			v.at, v.state = candidate(v.at, v.other, set), guessed
		} else if !s.claim(v, s.now.tick < s.growAt) {
			v.state = unplaced
		}
	}
	touchWindows(s.windows, visits, 0)
	rest := visits[:0]
	for i := range visits {
		if v := &visits[i]; v.state == claimed || v.state == guessed && s.holds(v.at, v.fingerprint) {
			hot = s.update(v, hot)
		} else {
			rest = append(rest, *v)
		}
	}
	// These may split pages, which moves windows, so they come last.
	for i := range rest {
		if s.place(&rest[i]) {
			hot = s.update(&rest[i], hot)
		}
	}
	return hot
}

// The touches add zero, unknown to the compiler. A write fetches a line as its
// owner, which spares asking again if another core has had it.
//
//go:noinline
func touchBuckets(buckets []bucket, visits []visit, zero uint64) {
	for i := range visits {
		buckets[visits[i].at/ways].tags[0] += zero
		buckets[visits[i].other/ways].tags[0] += zero
	}
}

//go:noinline
func touchWindows(windows []window, visits []visit, zero uint64) {
	for i := range visits {
		windows[visits[i].at].high += zero
	}
}

// claim reserves a place for a new key, if there is a free one or evict allows it.
func (s *shard) claim(v *visit, evict bool) bool {
	at, found := s.vacancy(v.at, v.other, s.now)
	if !found {
		var heat uint16
		if at, heat = s.victim(v.at, v.other, uint32(s.evicted)); !evict || heat == pushedHeat {
			return false
		}
		s.evicted++
	}
	b, way := s.bucketAt(at)
	b.set(way, v.tag(), s.now.tick+1, pushedHeat) // until update: see there
	v.at, v.state = at, claimed
	return true
}

// place finds or makes the key's window, whatever that takes.
func (s *shard) place(v *visit) bool {
	if at, found := s.find(s.pageOf(v.fingerprint), v.fingerprint); found {
		v.at, v.state = at, guessed
		return true
	}
	for s.locate(v); !s.claim(v, false); s.locate(v) {
		if !s.grow(v.fingerprint) {
			if s.claim(v, true) {
				return true
			}
			s.evicted++
			return false
		}
	}
	return true
}

// update counts the entry in its window. Until then, a claimed place is
// marked as pushed so that no later entry of the batch takes it.
func (s *shard) update(v *visit, hot []Hot) []Hot {
	w := &s.windows[v.at]
	b, way := s.bucketAt(v.at)
	seconds, total := uint32(v.rule.Interval/time.Second), uint64(v.count)
	switch {
	case v.state == claimed || !b.live(way, s.now):
		w.start(v.fingerprint, v.count, seconds, s.now)
	case w.quiet(s.now):
		return hot
	default:
		total = w.add(v.count, seconds, s.now)
	}
	if total < uint64(v.rule.Threshold) {
		b.expires[way], b.heat[way] = s.now.tick+seconds*slices, uint16(min(total, pushedHeat-1))
		return hot
	}
	w.quietUntil += uint32(rules.Suppression / time.Millisecond)
	b.expires[way], b.heat[way] = s.now.tick+max(seconds*slices, quietTicks), pushedHeat
	return append(hot, Hot{Key: v.key, Kind: v.kind, Count: int64(total), Rule: v.rule})
}
