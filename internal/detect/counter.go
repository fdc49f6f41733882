// Package detect counts keys in sliding windows and says when one turns hot.
// It does no I/O and starts no goroutines; time is an argument, measured from
// any fixed start.
//
// An event loop gathers reports in a [Batch], which sums repeats and sorts
// them by shard, and hands it to the app's [Counter]. Each shard is a hash
// table of fixed-size pages, which all apps draw from one [Arena]. A full page
// splits in two. When no page is left, an app takes one from a larger app, and
// the largest lets its own coldest keys give way.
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
	b.sort(len(c.shards))
	// Each batch starts at its own shard, and at first passes over one that is
	// in use, so that loops do not queue up behind each other.
	for _, wait := range [...]bool{false, true} {
		for i := range c.shards {
			n := (i + b.start) & (len(c.shards) - 1)
			switch s := &c.shards[n]; {
			case b.first[n] == noEntry:
			case wait:
				s.mu.Lock()
				fallthrough
			case s.mu.TryLock():
				hot = s.count(b, b.first[n], now, hot)
				s.mu.Unlock()
				b.first[n] = noEntry
			}
		}
	}
	return hot
}

// Forget drops the key's counts and lifts its suppression, under every kind.
func (c *Counter) Forget(key []byte) {
	for kind := range uint8(Kinds) {
		f := fingerprintOf(key, kind, c.arena.seed)
		s := &c.shards[f.shard(len(c.shards))]
		s.mu.Lock()
		if len(s.directory) > 0 {
			if at, found := s.find(s.pageOf(f), f); found {
				s.vacate(at)
			}
		}
		s.mu.Unlock()
	}
}

// Usage describes a Counter.
type Usage struct {
	Keys    int    // with a window or a suppression that has not run out
	Bytes   int64  // taken from the arena
	Evicted uint64 // keys that have given way for lack of memory, ever
}

// Sweep gives the arena back the pages that expired keys have left sparse.
// Counting does not depend on it. It holds no lock for long.
func (c *Counter) Sweep(now time.Duration) (u Usage) {
	for i := range c.shards {
		keys, evicted := c.shards[i].sweep(now)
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
