package client

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strings"
	"sync"
	"time"

	"github.com/maypok86/otter/v2"
)

// The path of Cache.Get, from call to stored value:
//
//  1. Client.use counts the use, and looks the key up in the hotSet. If the key
//     is cold, Get calls load and stores nothing.
//  2. A hot key has a version, and a stored value carries the version that it
//     was loaded for. If the two are equal, Get returns that value.
//  3. Otherwise joinLoad finds the load of this version that is under way, or
//     starts one. The caller that starts it is the leader, and the others wait.
//  4. The leader calls load in runLoad, on its own goroutine and with its own
//     ctx. It stores a value or "not found" under the version from step 2,
//     unless that version or a later one is already stored. Then it wakes the
//     others, who return what it got.
//  5. If the leader's ctx ended or load panicked, the others look the key up
//     again, without counting it again, and one of them becomes the leader.
//
// Nothing tells a cache to delete a value. To drop one, hotSet.dropValue gives
// the key a new version, so step 2 stops matching. The old value stays in
// memory until it is overwritten, expires or is evicted.

// ErrNotFound is how a load function says that a key has no value. A [Cache]
// remembers an error that wraps it as it would a value, and no other error.
var ErrNotFound = errors.New("not found")

// CacheConfig configures a Cache. The zero value is ready to use.
type CacheConfig[V any] struct {
	// MaxEntries bounds the values kept, 200,000 by default.
	MaxEntries int
	// MaxWeight, in place of MaxEntries, bounds the sum of Weigh over the
	// values kept. Each weighs at least 1, and "not found" the length of its key.
	MaxWeight uint64
	Weigh     func(key string, value V) uint32
	// KeyType is the type under which Get counts, RedisKey by default.
	KeyType KeyType
}

// A Cache keeps the values of hot keys. It is safe for concurrent use. Callers
// share the values, and must not change them.
//
// A value goes when its key cools or is invalidated, when a connection to a
// worker is lost or made, and at the latest its rule's duration after its load began.
type Cache[V any] struct {
	client  *Client
	keyType KeyType
	values  *otter.Cache[string, cached[V]]

	mu    sync.Mutex
	loads map[uint64]*sharedLoad[V] // by version; no two keys have the same one
}

// A cached is what a load returned for one version of a key.
type cached[V any] struct {
	value   V
	err     error // nil, or not found
	version uint64
	expires time.Time
}

// A sharedLoad is one call of a load function, which other callers wait for.
// Its leader sets the result and then closes done.
type sharedLoad[V any] struct {
	version uint64
	done    chan struct{}

	value V
	err   error
	// answered stays false if the leader gave up or panicked, which says nothing about the key.
	answered bool
}

// NewCache returns an empty cache that lasts as long as c. A client may have
// several, and an invalidation reaches them all.
func NewCache[V any](c *Client, config CacheConfig[V]) (*Cache[V], error) {
	options, err := config.otterOptions()
	if err != nil {
		return nil, fmt.Errorf("hotkey: %w", err)
	}
	values, err := otter.New(options)
	if err != nil {
		return nil, fmt.Errorf("hotkey: %w", err)
	}
	context.AfterFunc(c.alive, func() { values.StopAllGoroutines() })

	return &Cache[V]{
		client:  c,
		keyType: min(config.KeyType, Other),
		values:  values,
		loads:   map[uint64]*sharedLoad[V]{},
	}, nil
}

// otterOptions checks the configuration, and translates it for the store of values.
func (config CacheConfig[V]) otterOptions() (*otter.Options[string, cached[V]], error) {
	byWeight := config.MaxWeight > 0
	if byWeight != (config.Weigh != nil) {
		return nil, errors.New("CacheConfig.MaxWeight and Weigh go together; give both or neither")
	}
	if config.MaxEntries < 0 || (config.MaxEntries > 0 && byWeight) {
		return nil, errors.New("give CacheConfig either a positive MaxEntries or a MaxWeight")
	}

	timeLeft := func(e otter.Entry[string, cached[V]]) time.Duration {
		return max(1, time.Until(e.Value.expires)) // to otter, zero would mean for ever
	}
	options := &otter.Options[string, cached[V]]{ExpiryCalculator: otter.ExpiryWritingFunc(timeLeft)}
	if !byWeight {
		options.MaximumSize = cmp.Or(config.MaxEntries, defaultMaxKeys)
		return options, nil
	}

	options.MaximumWeight = config.MaxWeight
	options.Weigher = func(key string, e cached[V]) uint32 {
		if e.err != nil {
			return uint32(len(key))
		}
		return max(1, config.Weigh(key, e.value))
	}
	return options, nil
}

// Get counts a use of key and returns its value. While the key is cold it calls
// load every time. While it is hot it calls load once, however many goroutines
// ask, and each of them waits only for as long as its own ctx lasts.
func (c *Cache[V]) Get(
	ctx context.Context, key string, load func(ctx context.Context, key string) (V, error),
) (V, error) {
	h := c.client.use(key, 1, c.keyType)
	for h != nil {
		version := h.version.Load()
		if e, found := c.stored(key, version); found {
			c.client.counts.cacheHits.Inc()
			return e.value, e.err
		}

		shared, leader := c.joinLoad(version)
		if leader {
			c.runLoad(ctx, shared, key, h, load)
			return shared.value, shared.err
		}

		select {
		case <-shared.done:
		case <-ctx.Done():
			var none V
			return none, ctx.Err()
		}
		if shared.answered {
			c.client.counts.cacheHits.Inc()
			return shared.value, shared.err
		}

		// The leader has no answer, so try again. The key may have cooled meanwhile.
		h = c.client.hot.get(key)
	}

	// The key is cold.
	c.client.counts.loads.Inc()
	return load(ctx, key)
}

// stored returns what is stored for key, and whether it is of this version.
func (c *Cache[V]) stored(key string, version uint64) (cached[V], bool) {
	e, found := c.values.GetIfPresent(key)
	return e, found && e.version == version
}

// joinLoad returns the load of a version. If none was under way, the caller is
// its leader and must call runLoad.
func (c *Cache[V]) joinLoad(version uint64) (shared *sharedLoad[V], leader bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if running, found := c.loads[version]; found {
		return running, false
	}
	shared = &sharedLoad[V]{version: version, done: make(chan struct{})}
	c.loads[version] = shared
	return shared, true
}

// runLoad loads and stores a version. It cannot undo a write that comes in between:
//
//	reader: takes version 7, reads the old value ............ stores it as 7
//	writer:                     writes, invalidates: now 8
//	next reader:                                     wants 8, so loads anew
func (c *Cache[V]) runLoad(
	ctx context.Context, shared *sharedLoad[V], key string, h *hotKey,
	load func(context.Context, string) (V, error),
) {
	defer c.endLoad(shared) // even if load panics

	// An earlier load of this version may have ended between Get's look and joinLoad.
	if e, found := c.stored(key, shared.version); found {
		c.client.counts.cacheHits.Inc()
		shared.value, shared.err = e.value, e.err
		shared.answered = true
		return
	}

	c.client.counts.loads.Inc()
	expires := time.Now().Add(h.rule.Load().Duration)
	value, err := load(ctx, key)

	gaveUp := err != nil && ctx.Err() != nil
	shared.value, shared.err = value, err
	shared.answered = !gaveUp

	if err == nil || errors.Is(err, ErrNotFound) {
		c.storeIfNewer(key, cached[V]{
			value:   value,
			err:     err,
			version: shared.version,
			expires: expires,
		})
	}
}

// endLoad wakes the callers that wait for a load.
func (c *Cache[V]) endLoad(shared *sharedLoad[V]) {
	c.mu.Lock()
	delete(c.loads, shared.version)
	c.mu.Unlock()
	close(shared.done)
}

// storeIfNewer stores e, unless a Set or a later load was quicker.
func (c *Cache[V]) storeIfNewer(key string, e cached[V]) {
	key = strings.Clone(key) // it may be part of a large string, which must not be kept alive
	c.values.Compute(key, func(old cached[V], found bool) (cached[V], otter.ComputeOp) {
		if found && old.version >= e.version {
			return old, otter.CancelOp
		}
		return e, otter.WriteOp
	})
}

// Lookup returns the value that is kept for key, if any. It neither counts nor loads.
func (c *Cache[V]) Lookup(key string) (value V, found bool) {
	var none V
	h := c.client.hot.get(key)
	if h == nil {
		return none, false
	}
	e, found := c.stored(key, h.version.Load())
	if !found || e.err != nil {
		return none, false
	}
	return e.value, true
}

// Set keeps value if key is hot, and says whether it is. Prefer Get: Set cannot
// know if the key was invalidated after the value was read.
func (c *Cache[V]) Set(key string, value V) bool {
	h := c.client.hot.get(key)
	return c.setIfHot(key, h, value)
}

// ForceSet is Set after making key hot, on this instance alone, for its rule's
// duration. It returns false if no rule matches the key or MaxHotKeys are hot.
func (c *Cache[V]) ForceSet(key string, value V) bool {
	h := c.client.hot.forceHot(strings.Clone(key), time.Now())
	return c.setIfHot(key, h, value)
}

func (c *Cache[V]) setIfHot(key string, h *hotKey, value V) bool {
	if h == nil {
		return false
	}
	c.values.Set(strings.Clone(key), cached[V]{
		value:   value,
		version: h.version.Load(),
		expires: time.Now().Add(h.rule.Load().Duration),
	})
	return true
}
