package detect

import "time"

const (
	// sweepPages is how many pages of buckets one Sweep visits, over all shards. That is 16 MiB.
	// Reading all of a large table every second would cost a twentieth of a core.
	sweepPages = 1024
	// pagesPerLock is how many are visited before a waiting loop gets its turn.
	pagesPerLock = 32
)

// A sweepRound is a pass over the directory, which may take several sweeps.
type sweepRound struct {
	next  int    // the index to go on at
	began uint32 // at this tick
}

// sweep cleans up to limit pages, gives back those that it can spare, and returns the number
// of keys. As the hash spreads keys evenly, the pages that it visits stand for the rest.
func (s *shard) sweep(now time.Duration, limit int) (keys int, evicted uint64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.setTime(now)

	var share float64 // of all ids, in the pages that were visited
	for visited := 1; visited <= limit && len(s.pages) > 0; visited++ {
		if i, found := s.nextToSweep(); found {
			s.mergeSparse(i)
			keys += s.clean(s.pages[i])
			share += 1 / float64(int(1)<<s.depths[i])
		} else if share > 0 {
			break
		}
		if visited%pagesPerLock == 0 {
			s.yield()
		}
	}
	s.giveBackPages(limit)

	if keys == 0 {
		return 0, s.evicted
	}
	return int(float64(keys) / share), s.evicted
}

// nextToSweep returns the index of the round's next page. If there is none, it starts a new round.
func (s *shard) nextToSweep() (i int, found bool) {
	for i = s.round.next; i < len(s.pages); i++ {
		if s.isFirstListing(i) {
			s.round.next = i + 1
			return i, true
		}
	}
	s.cleanedAt = max(s.cleanedAt, s.round.began)
	s.round = sweepRound{began: s.now.tick}
	return 0, false
}

// yield lets a waiting loop have its turn.
func (s *shard) yield() {
	s.mu.Unlock()
	s.mu.Lock()
}

// clean vacates a page's expired slots, and returns how many are in use.
func (s *shard) clean(p page) (keys int) {
	buckets := s.buckets[p.first():][:linesPerPage]
	for i := range buckets {
		buckets[i].clean(s.now.tick)
		keys += buckets[i].live(s.now.tick).size()
	}
	return keys
}

func (s *shard) cleanAll() {
	for i, p := range s.pages {
		if s.isFirstListing(i) {
			s.clean(p)
		}
	}
	s.cleanedAt = s.now.tick
}

// mergeSparse folds twins into the page at i, for as long as that costs no key and leaves room to spare.
func (s *shard) mergeSparse(i int) {
	for twin, found := s.twin(i); found && s.fitTogether(s.pages[i], twin); twin, found = s.twin(i) {
		s.merge(i, twin)
		s.givePage(twin)
	}
}

func (s *shard) fitTogether(p, other page) bool {
	const roomy = ways * linesPerPage / 4
	keys := 0
	for i := range line(linesPerPage) {
		both := s.buckets[p.first()+i].live(s.now.tick).size() + s.buckets[other.first()+i].live(s.now.tick).size()
		keys += both
		if both > ways || keys > roomy {
			return false
		}
	}
	return true
}

// giveBackPages shrinks the pool and the directory.
func (s *shard) giveBackPages(limit int) {
	for given := 1; given <= limit && len(s.widePages) > 1; given++ {
		p, found := s.shrinkPool(withoutLoss)
		if !found {
			break
		}
		s.givePage(p)
		if given%pagesPerLock == 0 {
			s.yield()
		}
	}

	var deepest uint8
	for _, depth := range s.depths {
		deepest = max(deepest, depth)
	}
	for len(s.pages) > 1<<deepest {
		s.halve()
	}
}
