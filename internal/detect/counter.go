package detect

import (
	"sync/atomic"
	"time"

	"github.com/hotkey/hotkey/rules"
)

// Kinds is the number of key types. A key is counted apart under each.
const Kinds = 4

// A Hot is a key that has just reached its threshold.
type Hot struct {
	Key   []byte // aliases what was given to Batch.Add
	Kind  uint8
	Count int64 // uses in the window
	Rule  *rules.Rule
}

// A Counter holds one app's windows. It is safe for concurrent use.
type Counter struct {
	arena  *Arena
	shards []shard
	pages  atomic.Int64
}

// Count empties b into the windows, and appends the keys that turn hot to hot.
func (c *Counter) Count(b *Batch, now time.Duration, hot []Hot) []Hot {
	b.nonEmpty = false
	b.round++
	// Each batch starts at its own shard, and at first passes over one that is
	// in use, so that loops do not queue up behind each other.
	for _, mustWait := range [...]bool{false, true} {
		for i := range c.shards {
			n := (i + b.start) & (len(c.shards) - 1)
			s := &c.shards[n]
			if b.sizes[n] == 0 || !s.lock(mustWait) {
				continue
			}
			s.setTime(now)
			hot = s.count(b, b.take(n), hot)
			s.mu.Unlock()
		}
	}
	return hot
}

// lockSpins is how many tries for a lock last about as long as another loop's visit to the shard, some 10 µs.
// A sync.Mutex goes to sleep much sooner, and being woken takes longer than that visit.
const lockSpins = 20_000

// lock says whether it has taken the shard's lock.
func (s *shard) lock(mustWait bool) bool {
	if !mustWait {
		return s.mu.TryLock()
	}
	for range lockSpins {
		if s.mu.TryLock() {
			return true
		}
	}
	s.mu.Lock()
	return true
}

// Forget drops the key's counts and lifts its suppression, under every kind.
func (c *Counter) Forget(key []byte) {
	for kind := range uint8(Kinds) {
		f := c.arena.seeds.fingerprint(key, kind)
		s := &c.shards[f.shard(len(c.shards))]
		s.mu.Lock()
		s.forget(f)
		s.mu.Unlock()
	}
}

// Usage describes a Counter.
type Usage struct {
	Keys    int    // with a window or a suppression that has not run out; estimated above 16 MiB
	Bytes   int64  // taken from the arena
	Evicted uint64 // keys that have been evicted for lack of memory, ever
}

// Sweep gives the arena back some of the pages that expired keys have left sparse.
// Counting does not depend on it. It holds no lock for long.
func (c *Counter) Sweep(now time.Duration) (u Usage) {
	for i := range c.shards {
		keys, evicted := c.shards[i].sweep(now, max(2, sweepPages/len(c.shards)))
		u.Keys += keys
		u.Evicted += evicted
	}
	u.Bytes = c.pages.Load() * pageBytes
	return u
}

// Close gives all memory back to the arena. The Counter must not be used again.
func (c *Counter) Close() {
	c.arena.remove(c)
	for i := range c.shards {
		s := &c.shards[i]
		s.mu.Lock()
		s.releaseAll()
		s.mu.Unlock()
	}
}
