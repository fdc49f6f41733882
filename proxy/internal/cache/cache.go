// Package cache keeps Redis's replies to reads of hot keys.
//
// A reply is stored in three steps, and [Cache.Next] tells a read which is due:
//
//  1. Watch. The link asks for each key's expiry, which makes Redis tell it of the key's next change.
//  2. Fill. Only then is the read relayed, on its client's own connection. So Redis
//     checks that client's rights, and answers in its database and protocol.
//  3. Store. The reply is kept with its watches, and is served for as long as they all hold.
//
// Nothing deletes a reply. A write ends its key's watches, and that voids every reply
// which rests on one, whether it is stored already or still on its way.
package cache

import (
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/maypok86/otter/v2"

	"github.com/hotkey/hotkey/client"
	"github.com/hotkey/hotkey/proxy/internal/upstream"
)

const (
	// MaxReply is the longest reply that is kept.
	MaxReply = 1 << 20
	// MaxWait is how long after a ping, watch or fill began a read still waits for it.
	MaxWait = 500 * time.Millisecond

	// What a reply and each of its watches take besides their text, roughly.
	replyOverhead = 256
	watchOverhead = 256
)

// A Cache serves all of a proxy's connections and servers. It is safe for concurrent use.
type Cache struct {
	hotkeys     *client.Client
	countServed func(uses int64)
	maxAge      time.Duration

	// keys is a cache of the client's. So a key's state goes, and its watches with it, when the
	// key cools, when a worker carries an invalidation, and after its rule's duration.
	keys    *client.Cache[*keyState]
	replies *otter.Cache[string, *Fill] // by Read.ID

	fillCount, dropCount atomic.Uint64

	mu      sync.Mutex       // for all that a hit does not need; taken before a link's lock
	filling map[string]*Fill // by Read.ID
}

// New returns a cache whose replies take up to maxBytes, and are served for up to maxAge.
func New(hotkeys *client.Client, countServed func(uses int64), maxBytes int64, maxAge time.Duration) (*Cache, error) {
	keys, err := client.NewCache(hotkeys, client.CacheConfig[*keyState]{})
	if err != nil {
		return nil, err
	}
	replies, err := otter.New(&otter.Options[string, *Fill]{
		MaximumWeight: uint64(maxBytes),
		Weigher: func(id string, f *Fill) uint32 {
			return uint32(len(id) + cap(f.reply) + replyOverhead + watchOverhead*len(f.watches))
		},
		ExpiryCalculator: otter.ExpiryWriting[string, *Fill](maxAge),
	})
	if err != nil {
		return nil, fmt.Errorf("cache of replies: %w", err)
	}
	return &Cache{
		hotkeys:     hotkeys,
		countServed: countServed,
		maxAge:      maxAge,
		keys:        keys,
		replies:     replies,
		filling:     map[string]*Fill{},
	}, nil
}

// Close ends the cache's goroutines.
func (c *Cache) Close() { c.replies.StopAllGoroutines() }

// AllHot says whether there are keys, and all are hot. It counts no use.
func (c *Cache) AllHot(keys []string) bool {
	for _, key := range keys {
		if !c.hotkeys.Peek(key) {
			return false
		}
	}
	return len(keys) > 0
}

// CountRelayed counts a use of each key.
func (c *Cache) CountRelayed(keys []string) {
	for _, key := range keys {
		c.hotkeys.IsHot(key)
	}
}

// CountServed counts uses of each key that were served from memory.
func (c *Cache) CountServed(keys []string, uses int64) {
	for _, key := range keys {
		c.hotkeys.Use(key, uses, client.RedisKey)
	}
	c.countServed(uses * int64(len(keys)))
}

// Drop voids the replies that involve key, in every database and from every server.
func (c *Cache) Drop(key string) {
	state, found := c.keys.Lookup(key)
	if !found {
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
	Bytes uint64 // of the replies, with those that are void and not yet evicted
	Fills uint64
	Drops uint64 // writes that found their key watched
}

// Stats returns the cache's size and counts.
func (c *Cache) Stats() Stats {
	return Stats{Bytes: c.replies.WeightedSize(), Fills: c.fillCount.Load(), Drops: c.dropCount.Load()}
}

// A Read is a command that may be answered from memory.
type Read struct {
	// ID is equal for two reads only if Redis must give them the same reply.
	ID      string
	Keys    []string
	DB      int
	Tracker *upstream.Tracker
	// UnknownWrites is the tracker's count when the read arrived.
	UnknownWrites uint64
	// Pipelined says that other commands would be held up if this one waited.
	Pipelined bool

	joined  *Fill // that it has waited for
	watched bool  // it has started watches
}

// A Step is what a read is to do next. The zero Step says to relay it.
type Step struct {
	// Reply answers the read.
	Reply []byte
	// Fill asks to relay the read, and to hand its reply over.
	Fill *Fill
	// Wait is closed when Next should be called again. At Until, the read should be relayed instead.
	Wait  <-chan struct{}
	Until time.Time
}

// Next returns the next step of a read whose keys are all hot. It does not wait.
func (c *Cache) Next(r *Read, now time.Time) Step {
	link := r.Tracker.Link()
	if link == nil {
		return Step{}
	}

	// The fill held when this read joined it. A write since then is no earlier than the read.
	if f := r.joined; f != nil && f.reply != nil && f.inTime(now) {
		return f.serve()
	}

	// What a reply rests on counts only if it is checked after the link is confirmed.
	// But a ping is not worth its time unless there is a reply to serve.
	confirmed := link.Confirmed(r.UnknownWrites, now)
	f := c.stored(r, now)
	if f != nil && !confirmed {
		var wait <-chan struct{}
		if confirmed, wait = link.Confirm(r.UnknownWrites, now); !confirmed {
			return Step{Wait: wait, Until: now.Add(MaxWait - link.SilentFor(now))}
		}
		f = c.stored(r, now)
	}
	if f != nil {
		return f.serve()
	}
	return c.miss(r, link, confirmed, now)
}

// stored returns the finished fill that answers a read, or nil.
func (c *Cache) stored(r *Read, now time.Time) *Fill {
	f, found := c.replies.GetIfPresent(r.ID)
	if found && f.inTime(now) && c.holds(f, r.Keys) {
		return f
	}
	return nil
}

// holds says whether nothing has changed a fill's keys since they were watched.
func (c *Cache) holds(f *Fill, keys []string) bool {
	for i, w := range f.watches {
		state, _ := c.keys.Lookup(keys[i])
		if state != w.state || !w.holds() {
			return false
		}
	}
	return true
}

func (c *Cache) miss(r *Read, link *upstream.Link, confirmed bool, now time.Time) Step {
	c.mu.Lock()
	defer c.mu.Unlock()
	if f := c.stored(r, now); f != nil { // a fill has ended just now
		return Step{Wait: f.done, Until: now.Add(MaxWait)}
	}

	if f := c.filling[r.ID]; f != nil && now.Sub(f.began) < MaxWait {
		if confirmed && c.holds(f, r.Keys) {
			r.joined = f
		}
		return Step{Wait: f.done, Until: f.began.Add(MaxWait)}
	}

	watches, step := c.watchAll(r, link, now)
	if watches == nil {
		return step
	}
	return Step{Fill: c.startFill(r.ID, watches, now)}
}
