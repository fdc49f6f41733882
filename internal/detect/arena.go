package detect

import (
	"fmt"
	"math/rand/v2"
	"sync"
	"time"
	"unsafe"

	"github.com/zeebo/xxh3"
)

// MinMemory is the size of the smallest Arena.
const MinMemory = 1 << 20

// An Arena is the memory that all of a worker's Counters share. It reserves
// addresses at once, outside Go's heap, and memory only as pages are first used.
type Arena struct {
	seed   uint64
	shards int
	memory []byte
	pages  []page

	_        [64]byte // every report reads the fields above
	mu       sync.Mutex
	fresh    int // pages[fresh:] have never been used
	free     []*page
	counters map[*Counter]struct{}
	batches  int
}

// NewArena returns an arena of at most limit bytes, for this many goroutines counting at once.
func NewArena(limit int64, goroutines int) (*Arena, error) {
	if limit < MinMemory {
		return nil, fmt.Errorf("counters need at least 1 MiB, not %d bytes", limit)
	}
	n := limit / pageBytes
	memory, err := reserve(int(n * pageBytes))
	if err != nil {
		return nil, fmt.Errorf("reserve %d MiB for counters: %w", limit>>20, err)
	}
	// More shards mean less waiting for locks, but shorter runs between waits for memory.
	shards := 1
	for shards < 4*(goroutines-1) && int64(shards)*16 <= n {
		shards *= 2
	}
	return &Arena{
		seed:     rand.Uint64(),
		shards:   shards,
		memory:   memory,
		pages:    unsafe.Slice((*page)(unsafe.Pointer(&memory[0])), n),
		counters: map[*Counter]struct{}{},
	}, nil
}

// Close releases the memory. None of the arena's Counters may be used afterwards.
func (a *Arena) Close() error { return release(a.memory) }

// Used returns the bytes that Counters hold.
func (a *Arena) Used() int64 {
	a.mu.Lock()
	defer a.mu.Unlock()
	return int64(a.fresh-len(a.free)) * pageBytes
}

// NewCounter returns an empty Counter, which holds no memory until it counts.
func (a *Arena) NewCounter() *Counter {
	c := &Counter{arena: a, shards: make([]shard, a.shards)}
	for i := range c.shards {
		c.shards[i].counter = c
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
	b := &Batch{arena: a, shards: make([][]entry, a.shards), waiting: make([]int, a.shards), start: 2 * a.batches}
	for i := range b.shards {
		b.shards[i] = make([]entry, 0, BatchSize)
	}
	return b
}

func (a *Arena) fingerprint(key []byte, kind uint8) fingerprint {
	h := xxh3.Hash128Seed(key, a.seed)
	return fingerprint{h.Hi + uint64(kind)*0x9e3779b97f4a7c15, h.Lo + uint64(kind)*0xc2b2ae3d27d4eb4f}
}

func (a *Arena) remove(c *Counter) {
	a.mu.Lock()
	defer a.mu.Unlock()
	delete(a.counters, c)
}

func (a *Arena) give(p *page) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.free = append(a.free, p)
}

// take returns an empty page for c. If none is left it takes one from the
// largest Counter, unless that would make c the larger. Without a page, retry
// says whether asking again at once might help.
func (a *Arena) take(c *Counter, now time.Duration) (p *page, retry bool) {
	p, largest := a.freePageOrLargest(c)
	for i, first := 0, rand.Int(); p == nil && largest != nil && i < a.shards; i++ {
		// The caller holds a shard's lock, so waiting for another could deadlock.
		if s := &largest.shards[(first%a.shards+i)%a.shards]; s.mu.TryLock() {
			p = s.surrender(now)
			s.mu.Unlock()
		} else {
			retry = true
		}
	}
	if p != nil {
		clear(p.buckets[:])
	}
	return p, retry
}

func (a *Arena) freePageOrLargest(c *Counter) (p *page, largest *Counter) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if last := len(a.free) - 1; last >= 0 {
		p, a.free = a.free[last], a.free[:last]
		return p, nil
	}
	if a.fresh < len(a.pages) {
		a.fresh++
		return &a.pages[a.fresh-1], nil
	}
	most := c.pages.Load() + 1
	for other := range a.counters {
		if n := other.pages.Load(); n > most {
			largest, most = other, n
		}
	}
	return nil, largest
}
