package detect

import "math/bits"

// Taken in turn, each report would wait over 100 ns for its buckets. So reports go in runs, and
// the buckets of a run are fetched together. They must all stay in the first-level cache.
const runLength = 64

// A wideVisit is an entry whose key has a wide window.
type wideVisit struct {
	*entry
	at slot
}

// count counts some of a batch's entries, and appends the keys that turn hot to hot.
// It takes three passes, so that each can fetch its memory ahead:
//
//  1. Keys with small windows are counted. No page changes, so buckets stay where they are.
//  2. Keys with wide windows are counted.
//  3. The rest need a new wide window, or a page.
func (s *shard) count(b *Batch, entries []entry, hot []Hot) []Hot {
	hasRoom := len(s.pages) > 0 || s.takeFirstPages()
	if !hasRoom {
		s.evicted += uint64(len(entries))
		return hot
	}

	b.wide, b.windows, b.rest = b.wide[:0], b.windows[:0], b.rest[:0]
	for start := 0; start < len(entries); start += runLength {
		s.countSmall(b, entries[start:min(start+runLength, len(entries))])
	}

	s.prefetch(b.windows)
	for _, v := range b.wide {
		if v.at.isWideOf(v.fingerprint) { // unless it has been evicted since
			s.useInterval(v.rule.Interval)
			hot = appendIfHot(hot, v.entry, s.addWide(v.entry, v.at))
		} else {
			b.rest = append(b.rest, v.entry)
		}
	}

	for _, e := range b.rest {
		hot = appendIfHot(hot, e, s.add(e))
	}
	return hot
}

func appendIfHot(hot []Hot, e *entry, hotTotal uint64) []Hot {
	if hotTotal == 0 {
		return hot
	}
	return append(hot, Hot{Key: e.key, Kind: e.kind, Count: int64(hotTotal), Rule: e.rule})
}

// countSmall is the first pass, for one run. It leaves the other entries in b.wide and b.rest.
func (s *shard) countSmall(b *Batch, run []entry) {
	var lines [2 * runLength]line
	for i := range run {
		e := &run[i]
		lines[2*i], lines[2*i+1] = e.buckets(s.pageOf(e.id()))
	}
	s.prefetch(lines[:2*len(run)])

	for i := range run {
		e := &run[i]
		s.useInterval(e.rule.Interval)
		buckets := bucketPair{&s.buckets[lines[2*i]], &s.buckets[lines[2*i+1]]}
		at, found := s.addSmall(e, &buckets)
		if found == notFound {
			at, found = s.insert(e, &buckets)
		}

		switch found {
		case counted:
		case wideWindow:
			b.wide = append(b.wide, wideVisit{entry: e, at: at})
			b.windows = append(b.windows, at.state().window())
		default:
			b.rest = append(b.rest, e)
		}
	}
}

func (m *memory) prefetch(lines []line) { prefetch(&m.buckets[0], lines) }

// A bucketPair is a key's left and right bucket. Which of them has the key, or more room, is a coin toss
// on which a branch would be mispredicted half the time. So a calculated index chooses.
type bucketPair [2]*bucket

// A finding is what has become of an entry.
type finding uint8

const (
	counted finding = iota
	notFound
	wideWindow    // the slot names the key's wide window
	outgrown      // the slot has the key's small window, which cannot take the uses
	tooBigToStart // the slot is free, but a small window could not take the uses
	bucketsFull
)

// addSmall counts an entry in its key's small window. If it cannot, it says why.
func (s *shard) addSmall(e *entry, buckets *bucketPair) (slot, finding) {
	// Both buckets' matches go in one word, the left one's a bit lower. So a match's lowest bit says whose it is.
	tag := e.tag()
	for set := buckets[0].matching(tag)>>1 | buckets[1].matching(tag); set != 0; set = set.withoutFirst() {
		at := slot{bucket: buckets[bits.TrailingZeros64(uint64(set))&1], way: set.first()}
		if at.id() != e.id() {
			continue
		}

		// An expired small window needs no test, as all its counts fall off.
		if empty := e.smallState(s.span.seconds); at.state().withoutCounts() == empty {
			counts := at.state().aged(s.span.slicesSince(at.expiry()))
			if !staysSmall(counts, e) {
				return at, outgrown
			}
			at.setState(empty | counts + state(e.uses))
			at.setExpiry(s.span.expires)
			return at, counted
		}
		if at.state().withoutCounts() == e.wideState(0) && at.live(s.now.tick).has(at.way) {
			return at, wideWindow
		}
	}
	return slot{}, notFound
}

// insert counts an entry in a new small window. If it cannot, it says why.
// It evicts only once the shard has been refused a page, and never a key that was just pushed.
func (s *shard) insert(e *entry, buckets *bucketPair) (at slot, found finding) {
	free := [2]waySet{buckets[0].free(s.now.tick), buckets[1].free(s.now.tick)}
	switch {
	case free[0]|free[1] != 0:
		emptier := uint64(free[0].size()-free[1].size()) >> 63 // the sign
		at = slot{bucket: buckets[emptier], way: free[emptier].first()}
	case !s.starved():
		return at, bucketsFull
	default:
		var heat uint64
		if at, heat = s.coldest(buckets); heat == pushedHeat {
			return at, bucketsFull
		}
		s.drop(at)
		s.evicted++
	}

	if !staysSmall(0, e) {
		return at, tooBigToStart
	}
	at.setKey(e.tag(), e.id())
	at.setState(e.smallState(s.span.seconds) | state(e.uses))
	at.setExpiry(s.span.expires)
	return at, counted
}

// staysSmall says whether a small window with these counts can take e's uses.
func staysSmall(counts state, e *entry) bool {
	uses := uint64(e.uses)
	if uint64(counts.count(0))+uses > maxSmall {
		return false
	}
	outOfReach := e.rule.Threshold > slices*maxSmall
	return outOfReach || uint64(counts.total())+uses < uint64(e.rule.Threshold)
}

// add counts an entry, whatever that takes. It returns the key's total if it has turned hot, and otherwise zero.
func (s *shard) add(e *entry) (hotTotal uint64) {
	s.useInterval(e.rule.Interval)
	for {
		buckets := s.bucketsOf(e.fingerprint)
		at, found := s.addSmall(e, &buckets)
		if found == notFound {
			at, found = s.insert(e, &buckets)
		}

		// Making room can move the slot, so the search then starts again.
		madeRoom := false
		switch {
		case found == counted:
			return 0
		case found == wideWindow:
			return s.addWide(e, at)
		case found == bucketsFull:
			madeRoom = !s.starved() && (s.growTable(e.id()) || s.starved())
		case len(s.spare) == 0:
			madeRoom = s.findSpares()
		default:
			s.widen(e, at, found)
			return s.addWide(e, at)
		}
		if !madeRoom {
			s.evicted++
			return 0
		}
	}
}

// widen gives a key a spare wide window, with the counts of the small one that it has outgrown.
func (s *shard) widen(e *entry, at slot, found finding) {
	var counts state
	if found == outgrown {
		counts = at.state().aged(s.span.slicesSince(at.expiry()))
	}
	number := s.takeSpare()

	s.forget(e.fingerprint) // Counts from another interval could otherwise lead to a second wide window.
	at.setKey(e.tag(), e.id())
	at.setState(e.wideState(number))

	w := &s.windows[number]
	w.start(counts, &s.span, s.now)
	w.id = e.id()
	w.bucket = uint32(s.lineOf(at.bucket) % linesPerPage)
}

// addWide counts an entry in the wide window that its slot names.
func (s *shard) addWide(e *entry, at slot) (hotTotal uint64) {
	w := &s.windows[at.state().window()]
	if w.quiet(s.now) {
		return 0
	}
	if total := w.add(e.uses, &s.span, s.now); total >= uint64(e.rule.Threshold) {
		w.suppress(s.now)
		hotTotal = total
	}
	if at.expiry() != w.expires&tickMask { // A bucket that is only read can stay in every core's cache.
		at.setExpiry(w.expires)
	}
	return hotTotal
}
