package detect

import (
	"sync"
	"time"
)

// A shard is the part of a Counter that one lock guards.
type shard struct {
	mu      sync.Mutex
	counter *Counter
	memory

	directory
	pool

	latest    time.Duration
	now       moment
	span      span   // of the last report's interval, as most share one
	busyUntil uint32 // the tick by which every key has expired
	cleanedAt uint32 // every bucket has been cleaned at this tick or later
	growAt    uint32 // the tick before which asking for a page is in vain
	evicted   uint64
	round     sweepRound
	_         [64]byte // shards do not share a cache line
}

// setTime never goes back, though loops read the clock before they get the lock.
func (s *shard) setTime(now time.Duration) {
	s.latest = max(s.latest, now)
	next := momentOf(s.latest)
	if next.tick != s.now.tick {
		s.span = span{}
	}

	if next.tick >= s.busyUntil {
		s.releaseAll()
		s.cleanedAt = next.tick
	} else if next.tick-s.cleanedAt >= maxTickAge {
		s.cleanAll() // Sweeps usually see to this, but counting must not depend on them.
	}
	s.now = next
}

// useInterval prepares for a report under a rule with this interval.
func (s *shard) useInterval(interval time.Duration) {
	if interval != s.span.interval {
		s.setInterval(interval)
	}
}

func (s *shard) setInterval(interval time.Duration) {
	s.span = spanOf(interval, s.now)
	s.busyUntil = max(s.busyUntil, s.span.expires, s.now.tick+quietTicks)
}

// takePage returns a page from the arena or from a larger app.
func (s *shard) takePage() (p page, found bool) {
	if s.starved() {
		return 0, false
	}
	p, found, retry := s.counter.arena.take(s.counter, s.latest)
	if found {
		s.counter.pages.Add(1)
	} else if !retry {
		s.growAt = s.now.tick + 1
	}
	return p, found
}

// takeFirstPages takes a page of each kind, or none. The shard keeps both for as long as it has keys,
// as it could not push one without a wide window, and many small apps could take all the other pages.
func (s *shard) takeFirstPages() bool {
	if s.growTable(0) && s.growPool() {
		return true
	}
	s.releaseAll()
	return false
}

// starved says whether the shard has just been refused a page.
func (s *shard) starved() bool { return s.now.tick < s.growAt }

func (s *shard) givePage(p page) {
	s.counter.pages.Add(-1)
	s.counter.arena.give(p)
}

// surrender gives up a page of the kind that the shard has more of, at the cost of its coldest keys.
func (s *shard) surrender(now time.Duration) (p page, found bool) {
	s.setTime(now)
	if len(s.widePages) > s.bucketPages {
		p, found = s.shrinkPool(mayEvict)
	} else {
		p, found = s.shrinkTable()
	}
	if found {
		s.counter.pages.Add(-1)
	}
	return p, found
}

func (s *shard) releaseAll() {
	for i, p := range s.pages {
		if s.isFirstListing(i) {
			s.givePage(p)
		}
	}
	for _, p := range s.widePages {
		s.givePage(p)
	}
	s.directory = directory{}
	s.pool = pool{}
	s.round = sweepRound{}
}

func (s *shard) bucketsOf(f fingerprint) bucketPair {
	left, right := f.buckets(s.pageOf(f.id()))
	return bucketPair{&s.buckets[left], &s.buckets[right]}
}

// heat says how much it would cost to evict a slot that is in use.
func (s *shard) heat(at slot) uint64 {
	if at.state().isWide() {
		return s.windows[at.state().window()].heat(s.now)
	}
	return uint64(at.state().total())
}

// coldest returns the slot with the least heat in full buckets. The search starts at another
// way each time, or two busy newcomers could evict each other for ever.
func (s *shard) coldest(buckets *bucketPair) (coldest slot, heat uint64) {
	heat = pushedHeat
	start := uint(s.evicted)
	for i := start; i != start+2*ways && heat > 1; i++ { // nothing is colder than 1
		at := slot{bucket: buckets[i/ways%2], way: i % ways}
		if h := s.heat(at); h < heat {
			coldest, heat = at, h
		}
	}
	return coldest, heat
}

// drop frees a slot that is in use, and its wide window if it has one.
func (s *shard) drop(at slot) {
	if at.state().isWide() {
		s.windows[at.state().window()].expires = 0
	}
	at.vacate(s.now.tick)
}

// forget drops the key's counts, under whichever intervals it has any. That includes
// expired small windows, which addSmall would otherwise find before a wide one.
func (s *shard) forget(f fingerprint) {
	if len(s.pages) == 0 {
		return
	}
	for _, b := range s.bucketsOf(f) {
		for set := b.matching(f.tag()); set != 0; set = set.withoutFirst() {
			at := slot{bucket: b, way: set.first()}
			switch {
			case at.id() != f.id() || !f.owns(at.state()):
			case b.live(s.now.tick).has(at.way):
				s.drop(at)
			default:
				at.vacate(s.now.tick) // Its wide window may be another key's by now.
			}
		}
	}
}
