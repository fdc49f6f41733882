package detect

import (
	"fmt"
	"math/rand/v2"
	"sync"
	"time"
	"unsafe"
)

// MinMemory is the size of the smallest Arena.
const MinMemory = 1 << 20

const maxMemory = 256 << 30 // lines are numbered in 32 bits

const (
	lineBytes    = 64
	linesPerPage = 256
	pageBytes    = lineBytes * linesPerPage
)

// A line is the number of a cache line in the arena, and a page that of a run of them.
// They go by number because Go checks a pointer to a large array by loading from it,
// which would be one more cache miss for every report.
type (
	line uint32
	page uint32
)

func (p page) first() line { return line(p) * linesPerPage }

// A memory is the arena's lines, seen as either kind. A page holds one kind at a time.
type memory struct {
	buckets []bucket
	windows []window
}

func (m *memory) lineOf(b *bucket) line {
	offset := uintptr(unsafe.Pointer(b)) - uintptr(unsafe.Pointer(&m.buckets[0]))
	return line(offset / lineBytes)
}

// An Arena is the memory that all of a worker's Counters share. It reserves
// addresses at once, outside Go's heap, and memory only as pages are first used.
type Arena struct {
	seeds  seeds
	shards int
	mapped []byte
	memory

	_        [64]byte // every report reads the fields above
	mu       sync.Mutex
	fresh    page // it and those after it have never been used
	free     []page
	counters map[*Counter]struct{}
	batches  int
}

// NewArena returns an arena of at most limit bytes, for this many goroutines counting at once.
func NewArena(limit int64, goroutines int) (*Arena, error) {
	if limit < MinMemory || limit > maxMemory {
		return nil, fmt.Errorf("counters can have 1 MiB to 256 GiB, not %d bytes", limit)
	}
	n := limit / pageBytes
	mapped, err := reserve(int(n * pageBytes))
	if err != nil {
		return nil, fmt.Errorf("reserve %d MiB for counters: %w", limit>>20, err)
	}
	// More shards mean less waiting for locks, but shorter runs between waits for memory.
	shards := 1
	for shards < min(4*(goroutines-1), maxShards) && int64(shards)*32 <= n {
		shards *= 2
	}
	return &Arena{
		seeds:  newSeeds(rand.New(rand.NewPCG(rand.Uint64(), rand.Uint64()))),
		shards: shards,
		mapped: mapped,
		memory: memory{
			buckets: unsafe.Slice((*bucket)(unsafe.Pointer(&mapped[0])), n*linesPerPage),
			windows: unsafe.Slice((*window)(unsafe.Pointer(&mapped[0])), n*linesPerPage),
		},
		counters: map[*Counter]struct{}{},
	}, nil
}

// Close releases the memory. None of the arena's Counters may be used afterwards.
func (a *Arena) Close() error { return release(a.mapped) }

// Used returns the bytes that Counters hold.
func (a *Arena) Used() int64 {
	a.mu.Lock()
	defer a.mu.Unlock()
	return int64(int(a.fresh)-len(a.free)) * pageBytes
}

// NewCounter returns an empty Counter, which holds no memory until it counts.
func (a *Arena) NewCounter() *Counter {
	c := &Counter{arena: a, shards: make([]shard, a.shards)}
	for i := range c.shards {
		c.shards[i].counter = c
		c.shards[i].memory = a.memory
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	a.counters[c] = struct{}{}
	return c
}

// NewBatch returns an empty Batch for any of the arena's Counters.
func (a *Arena) NewBatch() *Batch {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.batches++
	return &Batch{
		seeds:    a.seeds,
		start:    2 * a.batches,
		perShard: uint16(batchSize / a.shards),
		sizes:    make([]uint16, a.shards, maxShards), // the spare room keeps other batches off its cache line
	}
}

func (a *Arena) remove(c *Counter) {
	a.mu.Lock()
	defer a.mu.Unlock()
	delete(a.counters, c)
}

func (a *Arena) give(p page) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.free = append(a.free, p)
}

// take returns a page for c, with whatever it last held. If none is left it takes one
// from the largest Counter, unless that would make c the larger. Without a page, retry
// says whether asking again at once might help.
func (a *Arena) take(c *Counter, now time.Duration) (p page, found, retry bool) {
	p, found, largest := a.freePageOrLargest(c)
	if largest == nil {
		return p, found, false
	}

	first := rand.N(a.shards)
	for i := range a.shards {
		s := &largest.shards[(first+i)%a.shards]
		// The caller holds a shard's lock, so waiting for another could deadlock.
		if !s.mu.TryLock() {
			retry = true
			continue
		}
		p, found = s.surrender(now)
		s.mu.Unlock()
		if found {
			return p, true, false
		}
	}
	p, found, _ = a.freePageOrLargest(c) // A shard whose keys had all expired has given its pages back.
	return p, found, retry
}

func (a *Arena) freePageOrLargest(c *Counter) (p page, found bool, largest *Counter) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if last := len(a.free) - 1; last >= 0 {
		p = a.free[last]
		a.free = a.free[:last]
		return p, true, nil
	}
	if int(a.fresh) < len(a.buckets)/linesPerPage {
		a.fresh++
		return a.fresh - 1, true, nil
	}
	most := c.pages.Load() + 1
	for other := range a.counters {
		if n := other.pages.Load(); n > most {
			largest, most = other, n
		}
	}
	return 0, false, largest
}
