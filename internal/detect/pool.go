package detect

// A pool is a shard's wide windows. One that has expired is free without anyone
// being told, so the pool finds them by going round its pages.
type pool struct {
	widePages  []page
	nextPage   int    // where the search for free windows goes on
	nextVictim line   // and that for cold ones
	spare      []line // free windows of one page
	fullUntil  uint32 // the tick before which it evicts without searching a page first
}

const (
	// With fewer free windows than this in a page, the pool grows.
	enoughSpares = linesPerPage / 8
	// victimSample is how many windows are compared to evict the coldest.
	victimSample = 8
	// searchPages is how many full pages make the search for one to free give up.
	searchPages = 8
)

func (p *pool) takeSpare() line {
	last := len(p.spare) - 1
	number := p.spare[last]
	p.spare = p.spare[:last]
	return number
}

// findSpares fills an empty s.spare, from expired windows, a new page or an eviction. It says whether it could.
func (s *shard) findSpares() bool {
	if s.now.tick >= s.fullUntil {
		if len(s.widePages) > 0 {
			s.collectSpares(s.widePages)
		}
		if len(s.spare) >= enoughSpares || s.growPool() || len(s.spare) > 0 {
			return true
		}
		s.fullUntil = s.now.tick + 1
	}

	victim, heat := s.coldestWindow(s.widePages)
	if heat == pushedHeat {
		return false
	}
	s.evictWindow(victim)
	s.spare = append(s.spare, victim)
	return true
}

// collectSpares makes the free windows of the next of these pages the spare ones.
func (s *shard) collectSpares(pages []page) {
	s.nextPage = (s.nextPage + 1) % len(pages)
	s.collectFrom(pages[s.nextPage])
}

func (s *shard) collectFrom(p page) {
	s.spare = s.spare[:0]
	for number := p.first(); number-p.first() < linesPerPage; number++ {
		if !s.windows[number].live(s.now) {
			s.spare = append(s.spare, number)
		}
	}
}

// growPool adds a page. A flood of cold keys may have taken all memory, so it can come from the shard's own table.
func (s *shard) growPool() bool {
	fresh, found := s.takePage()
	if !found && len(s.widePages) < s.bucketPages-1 {
		fresh, found = s.shrinkTable()
	}
	if !found {
		return false
	}
	clear(s.windows[fresh.first():][:linesPerPage])
	s.widePages = append(s.widePages, fresh)
	s.collectFrom(fresh)
	return true
}

// coldestWindow returns the coldest of the next few windows of these pages.
func (s *shard) coldestWindow(pages []page) (coldest line, heat uint64) {
	heat = pushedHeat
	for range min(victimSample, len(pages)*linesPerPage) {
		s.nextVictim = (s.nextVictim + 1) % line(len(pages)*linesPerPage)
		number := pages[s.nextVictim/linesPerPage].first() + s.nextVictim%linesPerPage
		if h := s.windows[number].heat(s.now); h < heat {
			coldest, heat = number, h
		}
	}
	return coldest, heat
}

func (s *shard) evictWindow(number line) {
	if s.windows[number].live(s.now) {
		s.drop(s.slotOf(number))
		s.evicted++
	}
}

// slotOf returns the slot that names a window which is in use.
func (s *shard) slotOf(number line) slot {
	w := &s.windows[number]
	b := &s.buckets[s.pageOf(w.id).first()+line(w.bucket)]
	for set := b.live(s.now.tick); set != 0; set = set.withoutFirst() {
		at := slot{bucket: b, way: set.first()}
		if at.state().isWide() && at.state().window() == number {
			return at
		}
	}
	panic("detect: a wide window has no slot")
}

func (s *shard) moveWindow(from, to line) {
	at := s.slotOf(from)
	at.setState(at.state().withoutCounts() | state(to))
	s.windows[to] = s.windows[from]
	s.windows[from].expires = 0
}

// The values of shrinkPool's evict.
const (
	mayEvict    = true
	withoutLoss = false
)

// shrinkPool frees the last page, if it can move its windows to the others.
func (s *shard) shrinkPool(evict bool) (p page, found bool) {
	last := len(s.widePages) - 1
	p, others := s.widePages[last], s.widePages[:last]
	s.spare = s.spare[:0] // they may be in p

	searchesLeft := min(searchPages, len(others))
	for number := p.first(); number-p.first() < linesPerPage; number++ {
		if !s.windows[number].live(s.now) {
			continue
		}
		for len(s.spare) == 0 && searchesLeft > 0 {
			s.collectSpares(others)
			searchesLeft--
		}
		if len(s.spare) > 0 {
			s.moveWindow(number, s.takeSpare())
		} else if !evict || !s.displace(number, others) {
			return 0, false
		}
	}
	s.widePages = others
	return p, true
}

// displace empties a window by evicting its key, or a colder one in other pages whose window it then takes.
// It fails if both were just pushed.
func (s *shard) displace(number line, pages []page) bool {
	victim, heat := s.coldestWindow(pages)
	switch own := s.windows[number].heat(s.now); {
	case heat < own:
		s.evictWindow(victim)
		s.moveWindow(number, victim)
	case own != pushedHeat:
		s.evictWindow(number)
	default:
		return false
	}
	return true
}
