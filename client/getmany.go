package client

import (
	"context"
	"slices"
)

// GetMany is [Cache.Get] for several keys, with the same guarantees for each. It
// counts one use of each distinct key, takes what it can from memory, and calls
// load once at most, for all the rest, hot or cold. It waits for the loads of other
// callers only if those cover every key that is missing.
//
// The keys given to load are distinct, and load may keep or change the slice. A key that load leaves
// out of its map is not found: that is cached as Get caches [ErrNotFound], and the key is left out of
// the result. Keys that load was not asked for are ignored. If load returns an error, the whole map
// is ignored, even if the error wraps ErrNotFound, since an error does not say which key it is about.
//
// With an error, GetMany also returns the values that it already had. A key that
// is absent from that partial result may or may not exist.
//
// In [Stats], each call of load adds one to Loads, and each key that was served
// without being passed to load adds one to CacheHits.
func (c *Cache[V]) GetMany(
	ctx context.Context, keys []string, load func(ctx context.Context, keys []string) (map[string]V, error),
) (map[string]V, error) {
	values := make(map[string]V, len(keys))
	seen := make(map[string]*waiter[V], len(keys)) // only a hot key that is missing has a waiter
	var missing []string
	var waiters []*waiter[V]

	for _, key := range keys {
		if _, isRepeat := seen[key]; isRepeat {
			continue
		}
		seen[key] = nil

		h := c.core.Use(key, 1, c.keyType)
		if h == nil {
			missing = append(missing, key)
			continue
		}
		e, found := c.stored(key, h.Version())
		if !found {
			missing = append(missing, key)
			if !c.isLoading(ctx, key) {
				seen[key] = &waiter[V]{key: key, entry: h}
				waiters = append(waiters, seen[key])
			}
			continue
		}
		c.core.CountServed(1)
		if c.measures() {
			c.measure(key, e.result, fromMemory)
		}
		if e.err == nil {
			values[key] = e.value
		}
	}
	if len(missing) == 0 {
		return values, nil
	}

	loadMissing := func(ctx context.Context, hotKeys []string) ([]result[V], error) {
		isServed := func(key string) bool { return seen[key] != nil && !seen[key].leads }
		c.core.CountLoad()
		loaded, err := load(ctx, slices.DeleteFunc(slices.Clone(missing), isServed))
		if err != nil {
			return nil, err
		}
		for _, key := range missing {
			if value, found := loaded[key]; found && seen[key] == nil {
				values[key] = value
			}
		}
		return resultsOf(hotKeys, loaded), nil
	}
	err := c.serve(ctx, &request[V]{waiters: waiters, hasCold: len(missing) > len(waiters)}, loadMissing)

	for _, w := range waiters {
		if w.served && w.result.err == nil {
			values[w.key] = w.result.value
		}
	}
	if c.measures() {
		for _, key := range missing {
			c.measure(key, resultOf(key, values), seen[key].source())
		}
	}
	return values, err
}

// resultsOf returns what the map from GetMany's load function says of each key.
func resultsOf[V any](keys []string, loaded map[string]V) []result[V] {
	results := make([]result[V], len(keys))
	for i, key := range keys {
		results[i] = resultOf(key, loaded)
	}
	return results
}

func resultOf[V any](key string, values map[string]V) result[V] {
	if value, found := values[key]; found {
		return result[V]{value: value}
	}
	return result[V]{err: ErrNotFound}
}
