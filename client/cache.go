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

	mu      sync.Mutex
	flights map[uint64]*flight[V] // by the version being loaded
}

type cached[V any] struct {
	value   V
	err     error // nil, or not found
	version uint64
	expires time.Time
}

// A flight is a load that other callers wait for.
type flight[V any] struct {
	done      chan struct{}
	value     V
	err       error
	abandoned bool // its caller gave up or panicked, which says nothing about the key
}

// NewCache returns an empty cache that lasts as long as c. A client may have
// several, and an invalidation reaches them all.
func NewCache[V any](c *Client, config CacheConfig[V]) (*Cache[V], error) {
	options := &otter.Options[string, cached[V]]{
		// To otter, zero would mean for ever.
		ExpiryCalculator: otter.ExpiryWritingFunc(func(e otter.Entry[string, cached[V]]) time.Duration { return max(1, time.Until(e.Value.expires)) }),
	}
	switch {
	case (config.MaxWeight == 0) != (config.Weigh == nil):
		return nil, errors.New("hotkey: CacheConfig.MaxWeight and Weigh go together; give both or neither")
	case config.MaxEntries < 0 || config.MaxEntries > 0 && config.MaxWeight > 0:
		return nil, errors.New("hotkey: give CacheConfig either a positive MaxEntries or a MaxWeight")
	case config.Weigh == nil:
		options.MaximumSize = cmp.Or(config.MaxEntries, defaultMaxKeys)
	default:
		options.MaximumWeight = config.MaxWeight
		options.Weigher = func(key string, e cached[V]) uint32 {
			if e.err != nil {
				return uint32(len(key))
			}
			return max(1, config.Weigh(key, e.value))
		}
	}
	values, err := otter.New(options)
	if err != nil {
		return nil, fmt.Errorf("hotkey: %w", err)
	}
	context.AfterFunc(c.alive, func() { values.StopAllGoroutines() })
	return &Cache[V]{client: c, keyType: min(config.KeyType, Other), values: values, flights: map[uint64]*flight[V]{}}, nil
}

// Get counts a use of key and returns its value. While the key is cold it calls
// load every time. While it is hot it calls load once, however many goroutines
// ask, and each of them waits only for as long as its own ctx lasts.
func (c *Cache[V]) Get(ctx context.Context, key string, load func(ctx context.Context, key string) (V, error)) (V, error) {
	for h := c.client.use(key, 1, c.keyType); h != nil; h = c.client.hot.get(key) {
		version := h.version.Load()
		if e, found := c.lookup(key, version); found {
			c.client.counts.cacheHits.Inc()
			return e.value, e.err
		}
		f, leader := c.board(version)
		if leader {
			c.fly(ctx, f, key, h, version, load)
			return f.value, f.err
		}
		select {
		case <-f.done:
			if !f.abandoned {
				c.client.counts.cacheHits.Inc()
				return f.value, f.err
			}
		case <-ctx.Done():
			var none V
			return none, ctx.Err()
		}
	}
	c.client.counts.loads.Inc()
	return load(ctx, key)
}

func (c *Cache[V]) lookup(key string, version uint64) (cached[V], bool) {
	e, found := c.values.GetIfPresent(key)
	return e, found && e.version == version
}

// board returns the flight for a version, and whether the caller is to fly it.
func (c *Cache[V]) board(version uint64) (f *flight[V], leader bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if f = c.flights[version]; f != nil {
		return f, false
	}
	f = &flight[V]{done: make(chan struct{}), abandoned: true}
	c.flights[version] = f
	return f, true
}

// fly loads a version. A write that comes in between cannot be undone:
//
//	reader: takes version 7, reads the old value ............ stores it as 7
//	writer:                     writes, invalidates: now 8
//	next reader:                                     wants 8, so loads anew
func (c *Cache[V]) fly(ctx context.Context, f *flight[V], key string, h *hotKey, version uint64, load func(context.Context, string) (V, error)) {
	defer func() {
		c.mu.Lock()
		delete(c.flights, version)
		c.mu.Unlock()
		close(f.done)
	}()
	if e, found := c.lookup(key, version); found { // the last flight landed after we looked
		c.client.counts.cacheHits.Inc()
		f.value, f.err, f.abandoned = e.value, e.err, false
		return
	}
	c.client.counts.loads.Inc()
	expires := time.Now().Add(h.rule.Load().Duration)
	f.value, f.err = load(ctx, key)
	f.abandoned = f.err != nil && ctx.Err() != nil
	if f.err == nil || errors.Is(f.err, ErrNotFound) {
		c.values.Compute(strings.Clone(key), func(old cached[V], found bool) (cached[V], otter.ComputeOp) {
			if found && old.version >= version { // a Set or a later load was quicker
				return old, otter.CancelOp
			}
			return cached[V]{f.value, f.err, version, expires}, otter.WriteOp
		})
	}
}

// Lookup returns the value that is kept for key, if any. It neither counts nor loads.
func (c *Cache[V]) Lookup(key string) (value V, found bool) {
	if h := c.client.hot.get(key); h != nil {
		if e, found := c.lookup(key, h.version.Load()); found && e.err == nil {
			return e.value, true
		}
	}
	return value, false
}

// Set keeps value if key is hot, and says whether it is. Prefer Get: Set cannot
// know if the key was invalidated after the value was read.
func (c *Cache[V]) Set(key string, value V) bool { return c.set(key, c.client.hot.get(key), value) }

// ForceSet is Set after making key hot, on this instance alone, for its rule's
// duration. It returns false if no rule matches the key or MaxHotKeys are hot.
func (c *Cache[V]) ForceSet(key string, value V) bool {
	return c.set(key, c.client.hot.force(strings.Clone(key), time.Now()), value)
}

func (c *Cache[V]) set(key string, h *hotKey, value V) bool {
	if h != nil {
		c.values.Set(strings.Clone(key), cached[V]{value: value, version: h.version.Load(), expires: time.Now().Add(h.rule.Load().Duration)})
	}
	return h != nil
}
