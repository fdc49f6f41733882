package instance

import (
	"hash/maphash"
	"math"
	"runtime"
	"sync"
	"sync/atomic"

	"github.com/hotkey/hotkey/proto"
)

// Between two reports a tally holds at most 262,144 keys, with 8 MiB of text.
const (
	maxTallyKeys = 1 << 18
	maxTallyText = 8 << 20

	// More stripes mean less lock contention, but more CPU cache misses. With fewer than
	// fewStripes, a position in a stripe's sums would overflow the uint16 of its index.
	fewStripes  = 8
	manyStripes = 32

	// An index has at least placesPerKey slots for each key, so that probe sequences are short.
	placesPerKey = 2
	minIndex     = 64
)

// A tally sums uses until they are reported. Unlike a map, it allocates nothing once
// its buffers have grown, keeps no caller's string alive, and is cheap to empty.
type tally struct {
	seed    maphash.Seed
	stripes []tallyStripe

	// Each of these asks for a report outside the rounds.
	urgent    chan struct{} // a key has reached its threshold, or a stripe is half full
	spike     chan struct{} // see suggestsSpike
	instances atomic.Int64  // for suggestsSpike

	spare sumList // an empty list, which drain swaps for each stripe's list in turn
}

type tallyStripe struct {
	mu sync.Mutex
	sumList
	// index is a hash table with linear probing. A slot holds a position in sums plus one, or
	// zero if it is free. The index is kept small, or every use would miss the CPU's cache.
	index    []uint16
	coldUses int64 // never reset; counted here because the lock is held anyway

	maxKeys, maxText int
	_                [24]byte // stripes do not share a cache line
}

// A sumList is sums in the order of their first use.
type sumList struct {
	sums []sum
	text []byte // their keys, one after another
}

// A sum is the uses of one key under one type.
type sum struct {
	hash    uint32
	count   int32 // JD's workers sum in 32 bits, and no threshold is higher
	start   uint32
	length  uint16
	keyType KeyType
	wasHot  bool
}

func (l *sumList) keyOf(s *sum) []byte { return l.text[s.start:][:s.length] }

func newTally() *tally {
	stripes := fewStripes
	if runtime.GOMAXPROCS(0) > fewStripes/2 {
		stripes = manyStripes
	}

	t := &tally{
		seed:    maphash.MakeSeed(),
		stripes: make([]tallyStripe, stripes),
		urgent:  make(chan struct{}, 1),
		spike:   make(chan struct{}, 1),
	}
	for i := range t.stripes {
		t.stripes[i].index = make([]uint16, minIndex)
		t.stripes[i].maxKeys = maxTallyKeys / stripes
		t.stripes[i].maxText = maxTallyText / stripes
	}
	return t
}

// add counts uses of key, and says whether there was room for the key.
func (t *tally) add(key string, keyType KeyType, count, threshold int64, hot bool) bool {
	hash := maphash.String(t.seed, key)
	stripe := &t.stripes[int(hash>>32)&(len(t.stripes)-1)]

	stripe.mu.Lock()
	if !hot {
		stripe.coldUses += count
	}
	s, halfFull := stripe.sumOf(key, keyType, uint32(hash))
	if s == nil {
		stripe.mu.Unlock()
		return false
	}
	before := int64(s.count)
	after := min(before+count, math.MaxInt32)
	s.count = int32(after)
	s.wasHot = s.wasHot || hot
	stripe.mu.Unlock()

	instances := t.instances.Load()
	switch {
	case halfFull, before < threshold && after >= threshold:
		signal(t.urgent)
	case suggestsSpike(after, threshold, instances) && !suggestsSpike(before, threshold, instances):
		signal(t.spike)
	}
	return true
}

// signal leaves a value in c, unless it has one.
func signal(c chan<- struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}

// sumOf returns the key's sum, or nil if there is no room for a new one. It also says
// whether a new one has just made the stripe half full.
func (t *tallyStripe) sumOf(key string, keyType KeyType, hash uint32) (s *sum, halfFull bool) {
	mask := uint32(len(t.index) - 1)
	place := hash & mask
	for ; t.index[place] != 0; place = (place + 1) & mask {
		s = &t.sums[t.index[place]-1]
		if s.hash == hash && s.keyType == keyType && string(t.keyOf(s)) == key {
			return s, false
		}
	}

	start := len(t.text)
	if len(t.sums) == t.maxKeys || start+len(key) > t.maxText || len(key) > proto.MaxKey {
		return nil, false
	}
	t.text = append(t.text, key...)
	t.sums = append(t.sums, sum{hash: hash, start: uint32(start), length: uint16(len(key)), keyType: keyType})
	t.index[place] = uint16(len(t.sums))
	if len(t.sums)*placesPerKey > len(t.index) {
		t.growIndex()
	}

	textHalfFull := start < t.maxText/2 && len(t.text) >= t.maxText/2
	return &t.sums[len(t.sums)-1], textHalfFull || len(t.sums) == t.maxKeys/2
}

func (t *tallyStripe) growIndex() {
	size := 2 * len(t.index)
	if size > cap(t.index) {
		t.index = make([]uint16, size)
	}
	t.index = t.index[:size]
	clear(t.index)

	mask := uint32(size - 1)
	for i := range t.sums {
		place := t.sums[i].hash & mask
		for t.index[place] != 0 {
			place = (place + 1) & mask
		}
		t.index[place] = uint16(i + 1)
	}
}

// swap returns the stripe's sums, and gives the stripe the empty list. A stripe with no sums keeps its list.
func (t *tallyStripe) swap(empty sumList) sumList {
	t.mu.Lock()
	defer t.mu.Unlock()
	taken := t.sumList
	if len(taken.sums) == 0 {
		return empty
	}
	t.sumList = empty

	const farTooLarge = 4 * placesPerKey
	if len(t.index) > max(minIndex, len(taken.sums)*farTooLarge) {
		t.index = t.index[:len(t.index)/2]
	}
	clear(t.index)
	return taken
}

// drain empties the tally into visit, which runs with no lock held. A key is valid during the call.
func (t *tally) drain(visit func(key []byte, s *sum)) {
	select {
	case <-t.spike: // This report answers it.
	default:
	}
	for i := range t.stripes {
		taken := t.stripes[i].swap(t.spare)
		for j := range taken.sums {
			visit(taken.keyOf(&taken.sums[j]), &taken.sums[j])
		}
		t.spare = sumList{sums: taken.sums[:0], text: taken.text[:0]}
	}
}

// textSize returns the bytes of the keys that wait.
func (t *tally) textSize() (total int) {
	for i := range t.stripes {
		stripe := &t.stripes[i]
		stripe.mu.Lock()
		total += len(stripe.text)
		stripe.mu.Unlock()
	}
	return total
}

// coldUses returns how many uses of cold keys have ever been added, with or without room.
func (t *tally) coldUses() (total int64) {
	for i := range t.stripes {
		stripe := &t.stripes[i]
		stripe.mu.Lock()
		total += stripe.coldUses
		stripe.mu.Unlock()
	}
	return total
}
