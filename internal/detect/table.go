package detect

import (
	"math/bits"
	"unsafe"
)

const (
	bucketsPerPage = 64
	windowsPerPage = ways * bucketsPerPage
	pageBytes      = int64(bucketsPerPage*unsafe.Sizeof(bucket{}) + windowsPerPage*unsafe.Sizeof(window{}))
)

// A table is all of an arena's buckets and windows. Its parts go by number:
// Go checks a pointer to a large struct by loading from it, which here would
// be one more cache miss for every report.
type table struct {
	buckets []bucket
	windows []window
}

// A page is a run of buckets and their windows, and a small hash table of its own.
type page uint32

// A place is a window, and the way of the bucket that describes it.
type place uint32

func (p page) first() place { return place(p) * windowsPerPage }

func (t *table) bucketAt(at place) (*bucket, uint32) { return &t.buckets[at/ways], uint32(at % ways) }

func (t *table) bucketsOf(p page) []bucket { return t.buckets[p*bucketsPerPage:][:bucketsPerPage] }

// holds asks the tag too, as a window keeps its old key until the next one is counted.
func (t *table) holds(at place, f fingerprint) bool {
	b, way := t.bucketAt(at)
	return b.tag(way) == f.tag() && t.windows[at].is(f)
}

func (t *table) find(p page, f fingerprint) (at place, found bool) {
	first, second := f.choice(p, 0), f.choice(p, 1)
	for set := candidates(&t.buckets[first/ways], &t.buckets[second/ways], f.tag()); set != 0; set &= set - 1 {
		if at = candidate(first, second, set); t.holds(at, f) {
			return at, true
		}
	}
	return 0, false
}

// vacancy returns a free place in the emptier of two buckets, given by their first places.
func (t *table) vacancy(first, second place, now moment) (at place, found bool) {
	free, other := t.buckets[first/ways].free(now), t.buckets[second/ways].free(now)
	if free|other == 0 {
		return 0, false
	}
	if bits.OnesCount64(other) > bits.OnesCount64(free) {
		first, free = second, other
	}
	return first + freeWay(free), true
}

// victim returns the place of the coldest key in two full buckets. Among equals
// turn chooses. It must vary, or two busy newcomers could evict each other for ever.
func (t *table) victim(first, second place, turn uint32) (at place, heat uint16) {
	b := &t.buckets[first/ways]
	way := b.coldest(turn % ways)
	if other := &t.buckets[second/ways]; b.heat[way] > 1 {
		if otherWay := other.coldest(turn % ways); other.heat[otherWay] < b.heat[way] {
			return second + place(otherWay), other.heat[otherWay]
		}
	}
	return first + place(way), b.heat[way]
}

func (t *table) vacate(at place) {
	b, way := t.bucketAt(at)
	b.set(way, 0, 0, 0)
}

func (t *table) keys(p page, now moment) (n int) {
	buckets := t.bucketsOf(p)
	for i := range buckets {
		n += buckets[i].keys(now)
	}
	return n
}

func (t *table) move(from, to place) {
	b, way := t.bucketAt(from)
	target, targetWay := t.bucketAt(to)
	target.set(targetWay, b.tag(way), b.expires[way], b.heat[way])
	t.windows[to] = t.windows[from]
	b.set(way, 0, 0, 0)
}

// split moves the keys that have this bit set to the same places in an empty page.
func (t *table) split(p, empty page, bit uint64, now moment) {
	for i := range place(windowsPerPage) {
		at := p.first() + i
		if b, way := t.bucketAt(at); !b.live(way, now) {
			t.vacate(at)
		} else if t.windows[at].high&bit != 0 {
			t.move(at, empty.first()+i)
		}
	}
}

// fitTogether says whether two pages would make one without loss, and with room to spare.
func (t *table) fitTogether(p, other page, now moment) bool {
	keys, a, b := 0, t.bucketsOf(p), t.bucketsOf(other)
	for i := range a {
		both := a[i].keys(now) + b[i].keys(now)
		if keys += both; both > ways || keys > windowsPerPage/2 {
			return false
		}
	}
	return true
}

// absorb moves other's keys to the same buckets of p. Where one overflows, the coldest are lost.
func (t *table) absorb(p, other page, now moment) (lost uint64) {
	for i := range place(windowsPerPage) {
		b, way := t.bucketAt(other.first() + i)
		if !b.live(way, now) {
			continue
		}
		bucket := p.first() + i/ways*ways
		to, found := t.vacancy(bucket, bucket, now)
		if !found {
			var heat uint16
			to, heat = t.victim(bucket, bucket, 0)
			lost, found = lost+1, heat < b.heat[way]
		}
		if found {
			t.move(other.first()+i, to)
		}
	}
	return lost
}
