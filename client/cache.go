package client

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/maypok86/otter/v2"
	"github.com/puzpuzpuz/xsync/v4"

	"github.com/hotkey/hotkey/internal/instance"
)

// The path of Cache.Get, from call to stored value:
//
//  1. Instance.Use counts the use, and looks the key up among the hot ones. If the key
//     is cold, Get calls load and stores nothing.
//  2. A hot key has a version, and a stored value carries the version that it
//     was loaded for. If the two are equal, Get returns that value.
//  3. Otherwise the call waits for a load that is under way, or runs one and
//     stores its value. load.go does both, and flights.go chooses between them.
//
// Nothing tells a cache to delete a value. To drop one, the instance gives
// the key a new version, so step 2 stops matching. The old value stays in
// memory until it is overwritten, expires or is evicted.

// ErrNotFound is how a load function says that a key has no value. A [Cache] caches
// an error that wraps ErrNotFound as it would a value. It caches no other error.
var ErrNotFound = errors.New("not found")

const defaultMaxEntries = 200_000

// CacheConfig configures a Cache. The zero value is ready to use.
type CacheConfig[V any] struct {
	// MaxEntries bounds the values kept, 200,000 by default.
	MaxEntries int
	// MaxWeight, in place of MaxEntries, bounds the sum of Weigh over the values kept.
	// A value weighs at least 1, and a "not found" result weighs the length of its key.
	MaxWeight uint64
	Weigh     func(key string, value V) uint32
	// CountBytes says that Weigh returns bytes, which rankings then show. Weigh is then
	// called for each value that Get or GetMany returns, hot or cold, and needs no MaxWeight.
	CountBytes bool
	// KeyType is the type under which Get counts, RedisKey by default.
	KeyType KeyType
}

// A Cache keeps the values of hot keys. It is safe for concurrent use. Callers
// share the values, and must not change them.
//
// A value is dropped when its key cools or is invalidated, and when this instance may have
// missed an invalidation. At the latest, it expires one rule duration after its load began.
type Cache[V any] struct {
	core    *instance.Instance
	keyType instance.KeyType
	bytesOf func(key string, value V) uint32 // nil unless bytes are counted
	values  *otter.Cache[string, cached[V]]
	loading *xsync.Map[*instance.HotKey, *keyLoads[V]] // the hot keys for which a call that missed is in progress
}

// A result is what a load has found for one key.
type result[V any] struct {
	value V
	err   error // nil, or not found
}

// A cached is the result for one version of a key.
type cached[V any] struct {
	result[V]
	version uint64
	expires time.Time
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
	c.core().AfterClose(func() { values.StopAllGoroutines() })

	cache := &Cache[V]{
		core:    c.core(),
		keyType: instance.KeyType(min(config.KeyType, Other)),
		values:  values,
		loading: xsync.NewMap[*instance.HotKey, *keyLoads[V]](),
	}
	if config.CountBytes {
		cache.bytesOf = config.Weigh
	}
	return cache, nil
}

// otterOptions checks the configuration, and translates it for the store of values.
func (config CacheConfig[V]) otterOptions() (*otter.Options[string, cached[V]], error) {
	byWeight := config.MaxWeight > 0
	if needsWeigh := byWeight || config.CountBytes; needsWeigh != (config.Weigh != nil) {
		return nil, errors.New("CacheConfig.MaxWeight and Weigh go together, as do CountBytes and Weigh; give both or neither")
	}
	if config.MaxEntries < 0 || (config.MaxEntries > 0 && byWeight) {
		return nil, errors.New("give CacheConfig either a positive MaxEntries or a MaxWeight")
	}

	timeLeft := func(e otter.Entry[string, cached[V]]) time.Duration {
		return max(1, time.Until(e.Value.expires)) // to otter, zero would mean for ever
	}
	options := &otter.Options[string, cached[V]]{ExpiryCalculator: otter.ExpiryWritingFunc(timeLeft)}
	if !byWeight {
		options.MaximumSize = cmp.Or(config.MaxEntries, defaultMaxEntries)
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
// load every time. While it is hot, the value comes from memory, and callers that
// miss it share a load. Get calls load once at most, on the caller's goroutine.
//
// Get never returns a value whose load began before an invalidation that this instance
// received before the call, or whose load began more than the rule's duration before the call.
//
// Only values and [ErrNotFound] are shared. Any other error, and a panic, stays with the
// caller that ran the load. One waiting caller then loads for the rest. A caller that has
// seen two loads fail stops waiting and calls its own load, as it would for a cold key.
//
// Once a caller has waited for half the time that its ctx allows, or for 2 s, another load starts, and the
// first value to arrive serves all who wait. If the earlier load wins, the later load's ctx is cancelled. While
// invalidations keep four loads of a key running, a fifth is delayed by up to an eighth of the caller's timeout.
//
// load may call Get, even for its own key. If load passes its ctx on, that key is cold to the inner call.
func (c *Cache[V]) Get(
	ctx context.Context, key string, load func(ctx context.Context, key string) (V, error),
) (V, error) {
	h := c.core.Use(key, 1, c.keyType)
	if h == nil {
		return c.getCold(ctx, key, load)
	}
	if e, found := c.stored(key, h.Version()); found {
		c.core.CountServed(1)
		if c.measures() {
			c.measure(key, e.result, fromMemory)
		}
		return e.value, e.err
	}
	return c.getMissing(ctx, key, h, load)
}

// getCold is Get for a key whose value is not kept.
func (c *Cache[V]) getCold(ctx context.Context, key string, load func(context.Context, string) (V, error)) (V, error) {
	c.core.CountLoad()
	value, err := load(ctx, key)
	if c.measures() {
		c.measure(key, result[V]{value: value, err: err}, fromLoad)
	}
	return value, err
}

// getMissing is Get for a hot key whose value is not in memory.
func (c *Cache[V]) getMissing(
	ctx context.Context, key string, h *instance.HotKey, load func(context.Context, string) (V, error),
) (V, error) {
	if c.isLoading(ctx, key) {
		return c.getCold(ctx, key, load)
	}

	w := &waiter[V]{key: key, entry: h}
	var loaded V
	err := c.serve(ctx, &request[V]{waiters: []*waiter[V]{w}}, func(ctx context.Context, _ []string) ([]result[V], error) {
		var err error
		c.core.CountLoad()
		loaded, err = load(ctx, key)
		if err != nil && !errors.Is(err, ErrNotFound) {
			return nil, err
		}
		return []result[V]{{value: loaded, err: err}}, nil
	})
	outcome := w.result
	if err != nil {
		outcome = result[V]{value: loaded, err: err}
	}
	if c.measures() {
		c.measure(key, outcome, w.source())
	}
	return outcome.value, outcome.err
}

// stored returns what is stored for key, and whether it is of this version.
// It needs no clock of its own, as otter checks the expiry on every read.
func (c *Cache[V]) stored(key string, version uint64) (cached[V], bool) {
	e, found := c.values.GetIfPresent(key)
	return e, found && e.version == version
}

// storeIfNewer stores e, unless it has expired or a value of the same or a later version is stored already.
func (c *Cache[V]) storeIfNewer(key string, e cached[V]) {
	if !time.Now().Before(e.expires) {
		return // the load took longer than the duration, and otter would serve it for a moment
	}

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
	h := c.core.Peek(key)
	if h == nil {
		return none, false
	}
	e, found := c.stored(key, h.Version())
	if !found || e.err != nil {
		return none, false
	}
	return e.value, true
}

// Set keeps value if key is hot, and says whether the key is hot. Prefer Get: Set
// cannot know if the key was invalidated after the value was read.
func (c *Cache[V]) Set(key string, value V) bool {
	h := c.core.Peek(key)
	return c.setIfHot(key, h, value)
}

// ForceSet is Set after making key hot, on this instance alone, for its rule's
// duration. It returns false if the key's rule is missing or "never", or MaxHotKeys are hot.
func (c *Cache[V]) ForceSet(key string, value V) bool {
	h := c.core.ForceHot(strings.Clone(key))
	return c.setIfHot(key, h, value)
}

func (c *Cache[V]) setIfHot(key string, h *instance.HotKey, value V) bool {
	if h == nil {
		return false
	}
	c.values.Set(strings.Clone(key), cached[V]{
		result:  result[V]{value: value},
		version: h.Version(),
		expires: time.Now().Add(h.Rule().Duration),
	})
	return true
}
