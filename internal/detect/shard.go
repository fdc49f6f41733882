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
	// directory maps the low bits of a fingerprint to a page. A page of depth
	// d holds the keys that agree in d bits, and is listed under all of them.
	directory []*page
	depths    []uint8
	latest    time.Duration
	now       moment
	growAt    uint32 // the tick before which asking for a page is in vain
	cursor    int    // where the search for pages to merge goes on
	evicted   uint64
	touched   uint64   // keeps the compiler from dropping the loads that warm the cache
	_         [64]byte // and this keeps neighbours off the cache line
}

type entryState uint8

const (
	guessed entryState = iota // at holds its tag, so most likely its window
	claimed                   // at is reserved for it
	unplaced
)

// setTime never goes back, though loops read the clock before they get the lock.
func (s *shard) setTime(now time.Duration) {
	s.latest = max(s.latest, now)
	s.now = momentOf(s.latest)
}

func (s *shard) pageOf(f fingerprint) *page { return s.directory[f.high&uint64(len(s.directory)-1)] }

// count works in passes. Nearly all its time would go to waiting for memory,
// and a tight loop of loads lets the processor wait for many lines at once.
func (s *shard) count(entries []entry, now time.Duration, hot []Hot) []Hot {
	s.setTime(now)
	if len(s.directory) == 0 && !s.grow(fingerprint{}) {
		s.evicted += uint64(len(entries))
		return hot
	}
	var touched uint64
	for i := range entries {
		e := &entries[i]
		e.page = s.pageOf(e.fingerprint)
		a, b := e.buckets()
		touched += e.page.buckets[a].tags[0] + e.page.buckets[b].tags[0]
	}
	for i := range entries {
		e := &entries[i]
		if set := e.page.candidates(e.fingerprint); set != 0 {
			e.at, e.state = e.candidate(set), guessed
		} else if !s.claim(e, s.now.tick < s.growAt) {
			e.state = unplaced
		}
	}
	for i := range entries {
		touched += entries[i].page.windows[entries[i].at%windowsPerPage].high
	}
	s.touched = touched
	pending := 0
	for i := range entries {
		e := &entries[i]
		if e.state == claimed || e.state == guessed && e.page.holds(e.at, e.fingerprint) {
			hot = s.update(e, hot)
		} else {
			e.state = unplaced
			pending++
		}
	}
	// These may split pages, which moves windows, so they come last.
	for i := 0; pending > 0; i++ {
		if e := &entries[i]; e.state == unplaced {
			if pending--; s.place(e) {
				hot = s.update(e, hot)
			}
		}
	}
	return hot
}

// claim reserves a place for a new key, if there is a free one or evict allows it.
func (s *shard) claim(e *entry, evict bool) bool {
	at, heat := e.page.vacancy(e.fingerprint, s.now, uint32(s.evicted%ways))
	if heat != 0 {
		if !evict || heat == pushedHeat {
			return false
		}
		s.evicted++
	}
	b, way := e.page.bucketAt(at)
	b.set(way, e.tag(), s.now.tick+1, pushedHeat) // until update: see there
	e.at, e.state = at, claimed
	return true
}

// place finds or makes the key's window, whatever that takes.
func (s *shard) place(e *entry) bool {
	e.page = s.pageOf(e.fingerprint)
	if at, found := e.page.find(e.fingerprint); found {
		e.at, e.state = at, guessed
		return true
	}
	for !s.claim(e, false) {
		if !s.grow(e.fingerprint) {
			if s.claim(e, true) {
				return true
			}
			s.evicted++
			return false
		}
		e.page = s.pageOf(e.fingerprint)
	}
	return true
}

// update counts the entry in its window. Until then, a claimed place is
// marked as pushed so that no later entry of the batch takes it.
func (s *shard) update(e *entry, hot []Hot) []Hot {
	w := &e.page.windows[e.at%windowsPerPage]
	b, way := e.page.bucketAt(e.at)
	if e.state == claimed || !b.live(way, s.now) {
		w.start(e.fingerprint, s.now)
	} else if w.quiet(s.now) {
		return hot
	}
	seconds := uint32(e.rule.Interval / time.Second)
	total := w.add(e.count, seconds, s.now)
	if total < uint64(e.rule.Threshold) {
		b.expires[way], b.heat[way] = s.now.tick+seconds*slices, uint16(min(total, pushedHeat-1))
		return hot
	}
	w.quietUntil += uint32(rules.Suppression / time.Millisecond)
	b.expires[way], b.heat[way] = s.now.tick+max(seconds*slices, quietTicks), pushedHeat
	return append(hot, Hot{Key: e.key, Kind: e.kind, Count: int64(total), Rule: e.rule})
}
