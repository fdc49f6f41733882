package detect

// A directory finds a key's page by the low bits of its id. A page of depth d holds
// the keys that agree in d bits, and is listed under every index that ends in them:
//
//	index   00  01  10  11
//	page    A   B   A   C     A has depth 1. B and C have depth 2, and are twins.
//
// A key keeps its bucket when its page splits or merges, as only its id chooses the page.
type directory struct {
	pages       []page // the length is a power of two, or zero
	depths      []uint8
	bucketPages int // how many different ones
	mergeCursor int // where the search for twins goes on
}

func (d *directory) pageOf(id uint32) page { return d.pages[id&uint32(len(d.pages)-1)] }

func (d *directory) isFirstListing(i int) bool { return i < 1<<d.depths[i] }

// list enters p under every index that ends in the depth low bits of first.
func (d *directory) list(p page, first int, depth uint8) {
	for i := first; i < len(d.pages); i += 1 << depth {
		d.pages[i] = p
		d.depths[i] = depth
	}
}

// twin returns the page that split from the one at i. There is none if that one
// has split again, or if i is not the first listing of the lower of the two.
func (d *directory) twin(i int) (p page, found bool) {
	depth := d.depths[i]
	if half := 1 << depth >> 1; i < half && d.depths[i+half] == depth {
		return d.pages[i+half], true
	}
	return 0, false
}

// halve drops the upper half of a directory in which it repeats the lower.
func (d *directory) halve() {
	half := len(d.pages) / 2
	d.pages = d.pages[:half]
	d.depths = d.depths[:half]
}

// growTable splits the page that an id belongs to, or adds the first. It moves
// the keys of one page at most, however large the table is.
func (s *shard) growTable(id uint32) bool {
	fresh, found := s.takePage()
	if !found && len(s.widePages) > s.bucketPages+1 {
		fresh, found = s.shrinkPool(mayEvict)
	}
	if !found {
		return false
	}
	s.bucketPages++
	var vacant bucket
	vacant.expires.setWord(uint64(s.now.tick&tickMask) * eachLane)
	for i := range line(linesPerPage) {
		s.buckets[fresh.first()+i] = vacant
	}
	if len(s.pages) == 0 {
		s.pages = []page{fresh}
		s.depths = []uint8{0}
		return true
	}

	i := int(id) & (len(s.pages) - 1)
	old, depth := s.pages[i], s.depths[i]
	bit := 1 << depth
	if bit == len(s.pages) {
		s.pages = append(s.pages, s.pages...)
		s.depths = append(s.depths, s.depths...)
	}
	s.split(old, fresh, uint32(bit))
	first := i & (bit - 1)
	s.list(old, first, depth+1)
	s.list(fresh, first|bit, depth+1)
	return true
}

// split moves the keys whose ids have this bit to the same slots of an empty page.
func (s *shard) split(old, fresh page, bit uint32) {
	for i := range line(linesPerPage) {
		stays, moves := &s.buckets[old.first()+i], &s.buckets[fresh.first()+i]
		stays.clean(s.now.tick)
		*moves = *stays
		for way := range uint(ways) {
			loses := [2]*bucket{moves, stays}[min(stays.ids[way]&bit, 1)]
			slot{bucket: loses, way: way}.vacate(s.now.tick)
		}
	}
}

// merge folds a twin into the page at i. Where a bucket overflows, its coldest keys are evicted.
func (s *shard) merge(i int, twin page) {
	for n := range line(linesPerPage) {
		into, from := &s.buckets[s.pages[i].first()+n], &s.buckets[twin.first()+n]
		for set := from.live(s.now.tick); set != 0; set = set.withoutFirst() {
			s.moveInto(into, slot{bucket: from, way: set.first()})
		}
	}
	s.list(s.pages[i], i, s.depths[i]-1)
	s.bucketPages--
}

func (s *shard) moveInto(b *bucket, key slot) {
	if free := b.free(s.now.tick); free != 0 {
		key.moveTo(slot{bucket: b, way: free.first()}, s.now.tick)
		return
	}

	s.evicted++
	victim, heat := s.coldest(&bucketPair{b, b})
	if heat >= s.heat(key) {
		s.drop(key)
		return
	}
	s.drop(victim)
	key.moveTo(victim, s.now.tick)
}

// shrinkTable frees a page at the cost of its coldest keys, unless it is the last or they were just pushed.
// It merges the deepest pages first, so that all keys bear the shortage alike.
func (s *shard) shrinkTable() (p page, found bool) {
	refused := 0
	for len(s.pages) > 1 {
		half := len(s.pages) / 2
		for range half {
			s.mergeCursor = (s.mergeCursor + 1) % half
			kept, twin := s.pages[s.mergeCursor], s.pages[s.mergeCursor+half]
			if twin == kept {
				continue
			}
			if !s.pushedKeysFit(kept, twin) {
				if refused++; refused == searchPages {
					return 0, false
				}
				continue
			}
			s.merge(s.mergeCursor, twin)
			return twin, true
		}
		if refused > 0 {
			break
		}
		s.halve()
	}
	return 0, false
}

// pushedKeysFit says whether two pages can merge without evicting a key that was just pushed.
func (s *shard) pushedKeysFit(p, other page) bool {
	for n := range line(linesPerPage) {
		if s.pushedIn(&s.buckets[p.first()+n])+s.pushedIn(&s.buckets[other.first()+n]) > ways {
			return false
		}
	}
	return true
}

func (s *shard) pushedIn(b *bucket) (keys int) {
	for set := b.live(s.now.tick); set != 0; set = set.withoutFirst() {
		if s.heat(slot{bucket: b, way: set.first()}) == pushedHeat {
			keys++
		}
	}
	return keys
}
