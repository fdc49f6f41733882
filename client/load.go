package client

import (
	"cmp"
	"context"
	"slices"
	"strings"
	"sync/atomic"
	"time"
)

// A call that misses a hot key joins that key's queue. A load of the key is a flight, and one that
// succeeds serves every queued call for which it is fresh enough. An error or a panic stays with the call
// that ran the load. A call sleeps while each of its keys has a flight that it can rely on, and briefly
// while a key has four. It decides again at half its timeout, or when a failed flight is handed on to it. Otherwise, or after
// two failures, it loads all that it still lacks on its caller's goroutine, and returns. So a call loads
// once at most, and never waits once it has a flight, which is why calls with overlapping keys cannot deadlock.
//
// Each key has its own lock. A call locks all its keys, in sorted order, and holds no lock while it
// sleeps or loads. In the lock order, the instance's locks and otter's come after the keys' locks.

// A request is one call of Get or GetMany that has missed hot keys.
type request[V any] struct {
	waiters []*waiter[V] // one for each of those keys
	hasCold bool         // it has cold keys too, so it must load in any case

	asked    time.Time
	timeout  time.Duration      // from asked to the deadline, capped at maxTime
	deadline time.Time          // zero if there is none
	alarm    *time.Timer        // ends its sleep; others reset it to wake the request early
	lacking  atomic.Int64       // the waiters that are not served yet
	cancel   context.CancelFunc // cancels a load that races earlier flights, or nil; set under all the keys' locks

	outer   *request[V] // the one from whose load function it was made, or nil
	loading atomic.Bool // its load function is running
}

// A loadFunc calls the application's load function, and returns a result for each of the hot keys, or an error.
type loadFunc[V any] func(ctx context.Context, hotKeys []string) ([]result[V], error)

// serve gives each waiter its result, or returns an error. It must not let load
// escape: that would move the callers' closures to the heap, even for a hit.
func (c *Cache[V]) serve(ctx context.Context, r *request[V], load loadFunc[V]) error {
	r.deadline, _ = ctx.Deadline()
	r.alarm = time.NewTimer(maxTime)
	r.outer, _ = ctx.Value(c).(*request[V])

	c.enter(r)
	defer c.leave(r)

	flights, mustLoad := c.plan(r)
	for !mustLoad {
		if r.allServed() {
			return nil
		}
		select {
		case <-r.alarm.C:
		case <-ctx.Done():
		}
		if ctx.Err() != nil && !r.allServed() {
			return ctx.Err()
		}
		flights, mustLoad = c.plan(r)
	}

	if !r.hasCold && allRace(flights) {
		// The earlier flights may only be slow. If they win, the caller need not wait for its own load.
		var cancel context.CancelFunc
		ctx, cancel = context.WithCancel(ctx)
		defer cancel()
		r.cancelWhenServed(cancel)
	}
	err := c.run(ctx, r, flights, load)
	if !r.hasCold && r.allServed() {
		return nil
	}
	return err
}

func allRace[V any](flights []*flight[V]) bool {
	return !slices.ContainsFunc(flights, func(f *flight[V]) bool { return !f.races })
}

// enter puts r in the queues of its keys.
func (c *Cache[V]) enter(r *request[V]) {
	r.lacking.Store(int64(len(r.waiters)))
	slices.SortFunc(r.waiters, func(a, b *waiter[V]) int { return strings.Compare(a.key, b.key) })
	for _, w := range r.waiters {
		w.request = r
		w.loads = c.acquire(w.entry)
	}

	r.lock()
	defer r.unlock()
	r.asked = time.Now()
	r.timeout = r.timeLeft(r.asked)
	for _, w := range r.waiters {
		w.loads.add(w)
	}
}

// leave undoes enter. Afterwards, no other goroutine changes r's waiters.
func (c *Cache[V]) leave(r *request[V]) {
	r.lock()
	defer r.unlock()
	for _, w := range r.waiters {
		w.loads.remove(w)
		c.release(w.entry)
		if w.served && !w.leads {
			c.core.CountServed(1)
		}
	}
}

// plan sets r's alarm if r has reason to wait. Otherwise it starts a flight for each key that r lacks.
func (c *Cache[V]) plan(r *request[V]) (flights []*flight[V], mustLoad bool) {
	r.lock()
	defer r.unlock()
	now := time.Now()

	var waitUntil time.Time // stays zero if r lacks no key
	for _, w := range r.waiters {
		if until := w.loads.waitUntil(w, now); !w.served && (waitUntil.IsZero() || until.Before(waitUntil)) {
			waitUntil = until
		}
	}
	if !r.hasCold && now.Before(waitUntil) {
		r.alarm.Reset(waitUntil.Sub(now))
		return nil, false
	}

	for _, w := range r.waiters {
		// A flight may have ended between the miss and enter.
		if e, found := c.stored(w.key, w.version); found {
			w.serve(e.result)
		}
		if !w.served {
			flights = append(flights, w.loads.start(w, now))
		}
	}
	return flights, r.hasCold || len(flights) > 0
}

// run calls load, and stores and hands out its results.
func (c *Cache[V]) run(ctx context.Context, r *request[V], flights []*flight[V], load loadFunc[V]) (err error) {
	var results []result[V] // stays nil if load fails, panics or ends its goroutine
	r.loading.Store(true)
	defer func() {
		r.loading.Store(false)
		for i, f := range flights {
			if results == nil {
				f.leader.loads.fail(f, ctx.Err() != nil)
			} else {
				f.leader.loads.succeed(f, results[i])
			}
		}
	}()

	keys := make([]string, len(flights))
	for i, f := range flights {
		keys[i] = f.leader.key
	}
	results, err = load(context.WithValue(ctx, c, r), keys)
	for i, res := range results {
		c.storeIfNewer(keys[i], cached[V]{result: res, version: flights[i].version, expires: flights[i].expires})
	}
	return err
}

// isLoading says whether ctx comes from a running load of key. A read of the key from there is
// treated as cold: it must not wait for that load, nor have its own value taken for the load's result.
func (c *Cache[V]) isLoading(ctx context.Context, key string) bool {
	leads := func(w *waiter[V]) bool { return w.key == key && w.leads }
	for r, _ := ctx.Value(c).(*request[V]); r != nil; r = r.outer {
		if r.loading.Load() && slices.ContainsFunc(r.waiters, leads) {
			return true
		}
	}
	return false
}

func (r *request[V]) allServed() bool { return r.lacking.Load() == 0 }

// cancelWhenServed has cancel called once r lacks no key.
func (r *request[V]) cancelWhenServed(cancel context.CancelFunc) {
	r.lock()
	defer r.unlock()
	r.cancel = cancel
	if r.allServed() {
		cancel()
	}
}

// timeLeft returns how long r has from t until its deadline, capped at maxTime.
func (r *request[V]) timeLeft(t time.Time) time.Duration {
	if r.deadline.IsZero() {
		return maxTime
	}
	return min(r.deadline.Sub(t), maxTime)
}

// outlasts says whether r is likely to stay for longer than other. Of two without a deadline, the newer is cancelled later.
func (r *request[V]) outlasts(other *request[V], now time.Time) bool {
	return cmp.Or(cmp.Compare(r.timeLeft(now), other.timeLeft(now)), r.asked.Compare(other.asked)) > 0
}

func (r *request[V]) wake() { r.alarm.Reset(0) }

func (r *request[V]) lock() {
	for _, w := range r.waiters {
		w.loads.mu.Lock()
	}
}

func (r *request[V]) unlock() {
	for _, w := range r.waiters {
		w.loads.mu.Unlock()
	}
}
