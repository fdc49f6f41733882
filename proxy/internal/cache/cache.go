// Package cache keeps Redis's replies to reads of hot keys.
//
// A reply is stored in three steps, and [Cache.Next] tells a read which is due:
//
//  1. Watch. The link sends PTTL for each key, so that CLIENT TRACKING reports the key's next change.
//  2. Fill. Only then is the read relayed, on its client's own connection. So Redis
//     checks that client's rights, and answers in its database and protocol.
//  3. Store. The reply is kept with its watches, and is served for as long as they all hold.
//
// Nothing deletes a reply. A write ends its key's watches, and that invalidates every reply
// which depends on one of them, whether the reply is stored already or still in flight.
//
// Another proxy's write is known only once its invalidation arrives, and a client may learn of
// that write sooner, from a reply that gives it the writer's lock, job or message. Such a reply is
// a hand-over, and hand-overs are numbered. A read notes the latest number when it arrives. It is
// served only if its watches began after that hand-over, or once the link has confirmed that no
// earlier invalidation is in flight. A read of keys with relaxed rules ignores most hand-overs.
package cache

import (
	"fmt"
	"hash/maphash"
	"sync"
	"sync/atomic"
	"time"

	"github.com/maypok86/otter/v2"

	"github.com/hotkey/hotkey/client"
	"github.com/hotkey/hotkey/internal/instance"
)

const (
	// MaxReply is the longest reply that is kept.
	MaxReply = 1 << 20
	// MaxWait is how long a read waits for a confirmation, watch or fill, counted from when that began.
	MaxWait = 500 * time.Millisecond

	// The approximate memory overhead of a reply, and of each of its watches, which keeps its key's entry alive.
	replyOverhead = 320
	watchOverhead = 512
)

// A Cache serves all of a proxy's connections and servers. It is safe for concurrent use.
type Cache struct {
	hotkeys *instance.Instance
	maxAge  time.Duration
	replies *otter.Cache[string, *Fill] // by Read.ID
	recall  *recallTable

	era                  atomic.Uint64 // changes with each DropAll
	fillCount, dropCount atomic.Uint64

	handovers   atomic.Uint64
	unseenWrite atomic.Uint64 // the number of the last WroteUnseen, which applies to relaxed reads too

	mu      sync.Mutex       // guards filling and each keyState; not taken for a hit; taken before a link's lock
	filling map[string]*Fill // by Read.ID
}

// New returns a cache whose replies take up to maxBytes, and are served for up to maxAge.
// A client can have only one such cache.
func New(hotkeys *client.Client, maxBytes int64, maxAge time.Duration) (*Cache, error) {
	recall := &recallTable{seed: maphash.MakeSeed()}
	replies, err := otter.New(&otter.Options[string, *Fill]{
		MaximumWeight: uint64(maxBytes),
		Weigher: func(id string, f *Fill) uint32 {
			return uint32(len(id) + cap(f.reply) + replyOverhead + watchOverhead*len(f.watches))
		},
		ExpiryCalculator: otter.ExpiryWriting[string, *Fill](maxAge),
		OnAtomicDeletion: func(e otter.DeletionEvent[string, *Fill]) { recall.remove(e.Value) },
	})
	if err != nil {
		return nil, fmt.Errorf("cache of replies: %w", err)
	}
	return &Cache{
		hotkeys: (*instance.Instance)(hotkeys),
		maxAge:  maxAge,
		replies: replies,
		recall:  recall,
		filling: map[string]*Fill{},
	}, nil
}

// Close ends the cache's goroutines.
func (c *Cache) Close() { c.replies.StopAllGoroutines() }

// Classify says whether a read has keys and all are hot, and whether all their rules are relaxed. It counts no use.
func (c *Cache) Classify(r *Read) (hot, relaxed bool) {
	if r.Recalled != nil {
		return true, r.Recalled.relaxed()
	}

	relaxed = true
	for _, key := range r.Keys {
		h := c.hotkeys.Peek(key)
		if h == nil {
			return false, false
		}
		relaxed = relaxed && h.Rule().Relaxed
	}
	return len(r.Keys) > 0, relaxed
}

// CountRelayed counts a use of each key.
func (c *Cache) CountRelayed(keys []string) {
	for _, key := range keys {
		c.hotkeys.Use(key, 1, instance.RedisKey)
	}
}

// CountServed counts uses of each of a read's keys that were answered with a stored reply.
func (c *Cache) CountServed(r *Read, uses int64) {
	if r.Recalled != nil {
		for _, w := range r.Recalled.watches {
			c.hotkeys.UseEntry(w.state.entry, uses, instance.RedisKey)
		}
		return
	}
	for _, key := range r.Keys {
		c.hotkeys.Use(key, uses, instance.RedisKey)
	}
}

// CountHits counts those of the served uses that did not wait for Redis.
func (c *Cache) CountHits(uses int64) { c.hotkeys.CountServed(uses) }

// Handovers holds the number of the last hand-over that a strict read, and a relaxed read, must not be older than.
type Handovers struct{ Strict, Relaxed uint64 }

// Handovers returns the hand-over numbers for a read that has just arrived.
func (c *Cache) Handovers() Handovers {
	return Handovers{Strict: c.handovers.Load(), Relaxed: c.unseenWrite.Load()}
}

// HandOver records a hand-over: later reads must see every write that came before
// it. Call it before the client can see the reply that is the hand-over.
func (c *Cache) HandOver() { c.handovers.Add(1) }

// WroteUnseen is HandOver for a write whose keys are unknown, so it applies to relaxed reads too.
func (c *Cache) WroteUnseen() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.unseenWrite.Store(c.handovers.Add(1))
}

// DropAll invalidates every reply.
func (c *Cache) DropAll() { c.era.Add(1) }

// Drop invalidates the replies that involve key, in every database and from every server.
func (c *Cache) Drop(key string) {
	state := attachedTo(c.hotkeys.Peek(key))
	if state == nil {
		return
	}

	c.mu.Lock()
	defer c.mu.Unlock()
	if len(state.watches) > 0 {
		c.dropCount.Add(1)
	}
	for _, w := range state.watches {
		state.end(w)
	}
	state.watches = nil
}

// Stats describes a Cache.
type Stats struct {
	Bytes uint64 // of the replies, including invalidated ones not yet evicted
	Fills uint64
	Drops uint64 // writes that found their key watched
}

// Stats returns the cache's size and counts.
func (c *Cache) Stats() Stats {
	return Stats{Bytes: c.replies.WeightedSize(), Fills: c.fillCount.Load(), Drops: c.dropCount.Load()}
}
