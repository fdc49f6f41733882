package client

import (
	"context"
	"slices"
)

// GetMany is [Cache.Get] for several keys, with the same guarantees for each. It
// counts one use of each distinct key, takes what it can from memory and from
// loads under way, and calls load once for all the rest, hot or cold. It calls
// load again only for keys whose shared load failed or was slow, or which had
// four loads running already. If nothing is missing, it does not call load.
//
// The keys given to load are distinct, and the slice is load's to keep or change.
// A key that load leaves out of its map is not found: that is remembered as Get
// remembers [ErrNotFound], and the key is left out of the result. Keys that load
// was not asked for are ignored. So is the whole map if load returns an error,
// even one that wraps ErrNotFound, since it does not say which key it is about.
//
// With an error, GetMany also returns the values that it had by then. A key
// that is absent from those may or may not exist.
//
// In [Stats], each call of load is one of Loads, and each key that was served
// without being passed to load is one of CacheHits.
func (c *Cache[V]) GetMany(
	ctx context.Context, keys []string, load func(ctx context.Context, keys []string) (map[string]V, error),
) (map[string]V, error) {
	values := make(map[string]V, len(keys))
	r := newRequest[V](ctx)
	r.keys = make(map[string]bool, len(keys))

	for _, key := range keys {
		if r.keys[key] {
			continue
		}
		r.keys[key] = true

		h := c.core.Use(key, 1, c.keyType)
		if h == nil {
			r.add(key, nil)
			continue
		}
		e, found := c.stored(key, h.Version())
		if !found {
			r.add(key, h)
			continue
		}
		c.core.CountServed(1)
		if e.err == nil {
			values[key] = e.value
		}
	}
	if len(r.waiters) == 0 {
		return values, nil
	}

	err := c.serve(r, func(ctx context.Context, missing []string) []result[V] {
		loaded, err := load(ctx, slices.Clone(missing))
		return resultsOf(missing, loaded, err)
	})
	for _, w := range r.waiters {
		if w.settled && w.result.err == nil {
			values[w.key] = w.result.value
		}
	}
	return values, err
}

// resultsOf returns what the answer of GetMany's load function means for each of its keys.
func resultsOf[V any](keys []string, loaded map[string]V, err error) []result[V] {
	results := make([]result[V], len(keys))
	for i, key := range keys {
		value, found := loaded[key]
		switch {
		case err != nil:
			results[i] = result[V]{err: err, failed: true}
		case found:
			results[i] = result[V]{value: value}
		default:
			results[i] = result[V]{err: ErrNotFound}
		}
	}
	return results
}
