package detect

import (
	"time"
)

// grow splits the page that f belongs to, or adds the first. It moves a few
// hundred windows at most, however large the table is.
func (s *shard) grow(f fingerprint) bool {
	if s.now.tick < s.growAt {
		return false
	}
	fresh, found, retry := s.counter.arena.take(s.counter, s.latest)
	if !found {
		if !retry {
			s.growAt = s.now.tick + 1
		}
		return false
	}
	s.counter.pages.Add(1)
	if len(s.directory) == 0 {
		s.directory, s.depths = []page{fresh}, []uint8{0}
		return true
	}
	i := int(f.high) & (len(s.directory) - 1)
	old, depth := s.directory[i], s.depths[i]
	bit := 1 << depth
	if bit == len(s.directory) {
		s.directory, s.depths = append(s.directory, s.directory...), append(s.depths, s.depths...)
	}
	s.split(old, fresh, uint64(bit), s.now)
	s.list(old, i&(bit-1), depth+1)
	s.list(fresh, i&(bit-1)|bit, depth+1)
	return true
}

// list enters p under every index that ends in the depth low bits of first.
func (s *shard) list(p page, first int, depth uint8) {
	for i := first; i < len(s.directory); i += 1 << depth {
		s.directory[i], s.depths[i] = p, depth
	}
}

// twin returns the page that split from the one first listed at i, unless
// that one has split again or i is not the lower half's first listing.
func (s *shard) twin(i int) (p page, found bool) {
	depth := s.depths[i]
	if half := 1 << depth >> 1; i < half && s.depths[i+half] == depth {
		return s.directory[i+half], true
	}
	return 0, false
}

// merge folds twin into the page at i, and returns it.
func (s *shard) merge(i int, twin page) page {
	s.evicted += s.absorb(s.directory[i], twin, s.now)
	s.list(s.directory[i], i, s.depths[i]-1)
	s.counter.pages.Add(-1)
	return twin
}

// surrender gives up a page at the cost of its coldest keys, unless it is the last.
// It merges the deepest pages first, so that all keys bear the shortage alike.
func (s *shard) surrender(now time.Duration) (p page, found bool) {
	s.setTime(now)
	for len(s.directory) > 1 {
		half := len(s.directory) / 2
		for range half {
			s.cursor = (s.cursor + 1) % half
			if twin := s.directory[s.cursor+half]; twin != s.directory[s.cursor] {
				return s.merge(s.cursor, twin), true
			}
		}
		s.directory, s.depths = s.directory[:half], s.depths[:half]
	}
	return 0, false
}

// sweep merges sparse pages and counts the keys. Pages may split or merge
// while it has let go of the lock, so the count is close rather than exact.
func (s *shard) sweep(now time.Duration) (keys int, evicted uint64) {
	const pagesPerLock = 32
	s.mu.Lock()
	defer s.mu.Unlock()
	s.setTime(now)
	for i := 0; i < len(s.directory); i++ {
		if i < 1<<s.depths[i] {
			keys += s.keys(s.directory[i], s.now)
		}
		if i%pagesPerLock == pagesPerLock-1 {
			s.yield()
		}
	}
	// Downwards, so that a merged page's twin has had its turn to merge.
	for i := len(s.directory)/2 - 1; i >= 0; i = min(i, len(s.directory)/2) - 1 {
		for twin, found := s.twin(i); found && s.fitTogether(s.directory[i], twin, s.now); twin, found = s.twin(i) {
			s.counter.arena.give(s.merge(i, twin))
		}
		if i%pagesPerLock == pagesPerLock-1 {
			s.yield()
		}
	}
	s.shrinkDirectory()
	return keys, s.evicted
}

// yield lets a waiting loop have its turn.
func (s *shard) yield() {
	s.mu.Unlock()
	s.mu.Lock()
}

func (s *shard) shrinkDirectory() {
	var deepest uint8
	for _, depth := range s.depths {
		deepest = max(deepest, depth)
	}
	if size := 1 << deepest; size < len(s.directory) {
		s.directory, s.depths = s.directory[:size], s.depths[:size]
	}
	if len(s.directory) == 1 && s.keys(s.directory[0], s.now) == 0 {
		s.releaseAll()
	}
}

func (s *shard) releaseAll() {
	for i, p := range s.directory {
		if i < 1<<s.depths[i] {
			s.counter.arena.give(p)
			s.counter.pages.Add(-1)
		}
	}
	s.directory, s.depths = nil, nil
}
