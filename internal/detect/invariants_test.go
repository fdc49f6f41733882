package detect

import "fmt"

// A fatalist is a *testing.T or a *rapid.T.
type fatalist interface {
	Fatalf(format string, args ...any)
}

// check fails the test unless the whole structure is sound.
func (c *Counter) check(t fatalist) {
	owned := map[page]bool{}
	for i := range c.shards {
		if err := c.shards[i].checkInvariants(owned); err != nil {
			t.Fatalf("shard %d: %v", i, err)
		}
	}
	if int64(len(owned)) != c.pages.Load() {
		t.Fatalf("the counter has %d pages, and says %d", len(owned), c.pages.Load())
	}
	for _, p := range c.arena.free {
		if owned[p] {
			t.Fatalf("page %d is both free and in use", p)
		}
	}
}

// checkInvariants adds the shard's pages to owned.
func (s *shard) checkInvariants(owned map[page]bool) error {
	named := map[line]bool{} // the windows that slots name
	bucketPages := 0
	for i, p := range s.pages {
		first := i & (1<<s.depths[i] - 1)
		if p != s.pages[first] || s.depths[i] != s.depths[first] {
			return fmt.Errorf("listing %d differs from listing %d", i, first)
		}
		if i != first {
			continue
		}
		if owned[p] {
			return fmt.Errorf("page %d is used twice", p)
		}
		owned[p] = true
		bucketPages++
		if err := s.checkPage(p, named); err != nil {
			return fmt.Errorf("page %d: %w", p, err)
		}
	}
	if bucketPages != s.bucketPages {
		return fmt.Errorf("%d pages of buckets are counted as %d", bucketPages, s.bucketPages)
	}
	return s.checkPool(owned, named)
}

func (s *shard) checkPage(p page, named map[line]bool) error {
	for n := range line(linesPerPage) {
		b := &s.buckets[p.first()+n]
		for set := b.live(s.now.tick); set != 0; set = set.withoutFirst() {
			at := slot{bucket: b, way: set.first()}
			if s.pageOf(at.id()) != p {
				return fmt.Errorf("bucket %d has a key of another page", n)
			}
			if err := s.checkSlot(at, n, named); err != nil {
				return fmt.Errorf("bucket %d, way %d: %w", n, at.way, err)
			}
		}
	}
	return nil
}

func (s *shard) checkSlot(at slot, bucket line, named map[line]bool) error {
	expires := s.now.tick + (at.expiry()-s.now.tick)&tickMask
	if at.tag() == vacantTag || expires > s.busyUntil {
		return fmt.Errorf("it has the tag %x and lasts until %d, in a shard that is busy until %d", at.tag(), expires, s.busyUntil)
	}
	if !at.state().isWide() {
		if at.state().count(0) == 0 {
			return fmt.Errorf("the small window %x has no use in its newest slice", at.state())
		}
		return nil
	}

	number := at.state().window()
	w := &s.windows[number]
	if named[number] || w.expires != expires || w.id != at.id() || line(w.bucket) != bucket {
		return fmt.Errorf("the window %+v is not its own", *w)
	}
	named[number] = true
	return nil
}

func (s *shard) checkPool(owned map[page]bool, named map[line]bool) error {
	inPool := map[page]bool{}
	live := 0
	for _, p := range s.widePages {
		if owned[p] {
			return fmt.Errorf("page %d is used twice", p)
		}
		owned[p] = true
		inPool[p] = true
		for number := p.first(); number < p.first()+linesPerPage; number++ {
			if s.windows[number].live(s.now) != named[number] {
				return fmt.Errorf("window %d is in use without a slot, or the reverse", number)
			}
			if named[number] {
				live++
			}
		}
	}
	if live != len(named) {
		return fmt.Errorf("slots name %d windows, of which the pool has %d", len(named), live)
	}
	for _, number := range s.spare {
		if named[number] || !inPool[page(number/linesPerPage)] {
			return fmt.Errorf("spare window %d is in use, or not the pool's", number)
		}
	}
	return nil
}
