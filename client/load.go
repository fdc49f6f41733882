package client

import (
	"context"
	"slices"
	"time"

	"github.com/hotkey/hotkey/internal/instance"
	"github.com/hotkey/hotkey/internal/track"
)

// The path of a Get or GetMany that does not find everything in memory:
//
//  1. The call becomes a request, with a waiter for each missing key. A hot key's
//     waiter is listed in that key's keyLoads until it has a result.
//  2. plan asks each keyLoads if the waiter can rely on a load under way, must
//     wait its turn, or may start a load. The keys to load form one batch.
//  3. A request with a batch is its leader: runBatch calls the load function on
//     the request's own goroutine, and stores the values. Any other request
//     sleeps until a load ends or its plan runs out.
//  4. endBatch gives each result to every waiter for which it is fresh enough,
//     whichever load that waiter relied on. Requests that still lack a key go
//     back to step 2.
//
// A batch runs as soon as it is planned, and nobody sleeps while leading one, so
// requests with overlapping keys cannot deadlock.
//
// A waiter accepts a load of the version at which it asked, or of a later one.
// So a writer reads its own write, and further writes cannot starve it:
//
//	reader: loads version 7, reads the old value ........ stores it as 7
//	writer:     writes, invalidates: now 8; asks at 8 .... refuses 7 ... takes 9
//	other:                   invalidates: now 9; loads version 9 ... stores it
//
// Cache.mu guards every keyLoads, and whatever changes in a request, waiter or batch.

// A request is one call of Get or GetMany that has keys to load.
type request[V any] struct {
	ctx      context.Context
	asked    time.Time
	deadline time.Time
	keys     map[string]bool // all that a GetMany asked for; nil for a Get
	waiters  []*waiter[V]
	wake     chan struct{} // signalled when a load of one of its keys ends

	number  uint64 // in the order of arrival
	leading bool   // it is inside its load function
}

// A waiter is a request's wait for one key.
type waiter[V any] struct {
	request *request[V]
	key     string
	hot     bool         // when the request asked
	version uint64       // the lowest that it accepts
	oldest  time.Time    // it accepts no load that began before this
	loads   *keyLoads[V] // nil for a cold key

	failures      int  // of loads that it would have accepted
	backendErrors int  // those failures that were not down to their leader
	led           bool // its request has passed the key to its own load function
	settled       bool // result is final
	result        result[V]
}

// A result is what a load returned for one key.
type result[V any] struct {
	value  V
	err    error
	failed bool // err is neither nil nor "not found"
}

// A loadFunc calls the application's load function, and returns a result for each key.
type loadFunc[V any] func(ctx context.Context, keys []string) []result[V]

// A batch is one call of a loadFunc.
type batch[V any] struct {
	leader *request[V]
	ctx    context.Context // the leader's, or one derived from it
	began  time.Time
	loads  []*keyLoad[V]
	// cancel is set only for a batch that races an earlier load, which may make it needless.
	cancel context.CancelFunc
}

// A keyLoad is the part of a batch that loads one key.
type keyLoad[V any] struct {
	batch   *batch[V]
	waiter  *waiter[V] // the leader's
	shared  bool       // the key is hot, so the result is stored and given to other waiters
	version uint64
	expires time.Time
}

func newRequest[V any](ctx context.Context) *request[V] {
	deadline, hasDeadline := ctx.Deadline()
	if !hasDeadline {
		deadline = time.Date(9999, time.January, 1, 0, 0, 0, 0, time.UTC)
	}
	return &request[V]{
		ctx:      ctx,
		asked:    time.Now(),
		deadline: deadline,
		wake:     make(chan struct{}, 1),
	}
}

// add makes the request wait for key, whose entry h is nil if it is cold.
func (r *request[V]) add(key string, h *instance.HotKey) *waiter[V] {
	w := &waiter[V]{request: r, key: key}
	if h != nil {
		w.hot = true
		w.version = h.Version()
		w.oldest = r.asked.Add(-h.Rule().Duration)
	}
	r.waiters = append(r.waiters, w)
	return w
}

// outcome says whether the request is over, and if so with what error.
func (r *request[V]) outcome() (over bool, err error) {
	over = true
	for _, w := range r.waiters {
		if w.result.failed {
			return true, w.result.err
		}
		over = over && w.settled
	}
	return over, nil
}

// signal ends the request's sleep, or else its next one.
func (r *request[V]) signal() {
	select {
	case r.wake <- struct{}{}:
	default:
	}
}

func (r *request[V]) sleep(until time.Time) {
	timer := time.NewTimer(time.Until(until))
	defer timer.Stop()
	select {
	case <-r.wake:
	case <-timer.C:
	case <-r.ctx.Done():
	}
}

// settle gives the waiter its result, unless it has one.
func (w *waiter[V]) settle(res result[V]) {
	if w.settled {
		return
	}
	w.settled = true
	w.result = res
	if w.hot {
		delete(w.loads.waiters, w)
	}
}

// serve returns once each of r's waiters has a value or "not found", or else
// with an error. It must not keep load anywhere: that would move the callers'
// closures to the heap, even for a hit.
func (c *Cache[V]) serve(r *request[V], load loadFunc[V]) error {
	c.enter(r)
	defer c.leave(r)

	for {
		b, planAgainAt := c.plan(r)
		if b != nil {
			c.runBatch(b, load)
		} else {
			r.sleep(planAgainAt)
		}

		c.mu.Lock()
		over, err := r.outcome()
		c.mu.Unlock()
		if over {
			return err
		}
		if err := r.ctx.Err(); err != nil {
			return err
		}
	}
}

// enter lists r's waiters with their keys.
func (c *Cache[V]) enter(r *request[V]) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.requests++
	r.number = c.requests

	for _, w := range r.waiters {
		if !w.hot {
			continue
		}
		k := c.loading[w.key]
		if k == nil {
			k = &keyLoads[V]{waiters: map[*waiter[V]]struct{}{}}
			c.loading[w.key] = k
		}
		k.requests++
		k.waiters[w] = struct{}{}
		w.loads = k
	}
}

// leave undoes enter. Afterwards, no other goroutine changes r's waiters.
func (c *Cache[V]) leave(r *request[V]) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, w := range r.waiters {
		if !w.hot {
			continue
		}
		if w.settled && !w.led {
			c.core.CountServed(1)
		}

		k := w.loads
		delete(k.waiters, w)
		k.cancelNeedless()
		k.requests--
		if k.requests == 0 {
			delete(c.loading, w.key)
		}
	}
}

// plan returns the batch that r must now run. If there is none, it returns the
// time until which r may sleep.
func (c *Cache[V]) plan(r *request[V]) (b *batch[V], planAgainAt time.Time) {
	c.mu.Lock()
	defer c.mu.Unlock()
	now := time.Now()

	for _, w := range r.waiters {
		c.settleFromMemory(w, now)
	}
	if over, _ := r.outcome(); over {
		return nil, now
	}

	var toLoad []*waiter[V]
	mustLoad := false
	planAgainAt = now.Add(relyFor)
	for _, w := range r.waiters {
		if w.settled {
			continue
		}
		next, until := c.nextStep(w, now)
		switch next {
		case loadNow:
			mustLoad = true
			toLoad = append(toLoad, w)
		case loadSoon:
			toLoad = append(toLoad, w)
			planAgainAt = track.Earlier(planAgainAt, until)
		case wait:
			planAgainAt = track.Earlier(planAgainAt, until)
		}
	}

	if !mustLoad {
		return nil, planAgainAt
	}
	return c.startBatch(r, toLoad, now), now
}

// settleFromMemory gives w a value that has been stored since its request looked.
func (c *Cache[V]) settleFromMemory(w *waiter[V], now time.Time) {
	if !w.hot || w.settled {
		return
	}
	e, found := c.values.GetIfPresent(w.key)
	if found && e.version >= w.version && now.Before(e.expires) {
		w.settle(result[V]{value: e.value, err: e.err})
	}
}

// nextStep says what w does now and, unless that is to load, until when.
func (c *Cache[V]) nextStep(w *waiter[V], now time.Time) (next step, until time.Time) {
	if !w.hot {
		return loadNow, now
	}
	if until := w.loads.reliesUntil(w); now.Before(until) {
		return wait, until
	}
	if c.core.Peek(w.key) == nil {
		return loadNow, now // the key has cooled, and a cold key's loads have no limit
	}
	return w.loads.turnOf(w, now)
}

// startBatch makes r the leader of a load of each waiter's key. The loads are of
// the keys' present versions, so that they also serve those who asked after r.
func (c *Cache[V]) startBatch(r *request[V], waiters []*waiter[V], now time.Time) *batch[V] {
	b := &batch[V]{leader: r, ctx: r.ctx, began: now}
	r.leading = true

	races := false
	for _, w := range waiters {
		w.led = true
		l := &keyLoad[V]{batch: b, waiter: w}
		b.loads = append(b.loads, l)

		h := c.core.Peek(w.key)
		if !w.hot || h == nil {
			continue
		}
		l.shared = true
		l.version = h.Version()
		l.expires = now.Add(h.Rule().Duration)
		races = races || slices.ContainsFunc(w.loads.running, w.accepts)
		w.loads.start(l)
	}

	if races {
		b.ctx, b.cancel = context.WithCancel(r.ctx)
	}
	return b
}

// runBatch calls load, and stores and hands out its results.
func (c *Cache[V]) runBatch(b *batch[V], load loadFunc[V]) {
	var results []result[V] // stays nil if load panics or ends its goroutine
	defer func() { c.endBatch(b, results) }()

	keys := make([]string, len(b.loads))
	for i, l := range b.loads {
		keys[i] = l.waiter.key
	}
	c.core.CountLoad()
	results = load(b.ctx, keys)

	for i, l := range b.loads {
		if l.shared && !results[i].failed {
			c.storeIfNewer(keys[i], cached[V]{
				value:   results[i].value,
				err:     results[i].err,
				version: l.version,
				expires: l.expires,
			})
		}
	}
}

// endBatch gives the results of b to its leader and to those who wait for its keys.
func (c *Cache[V]) endBatch(b *batch[V], results []result[V]) {
	c.mu.Lock()
	defer c.mu.Unlock()
	now := time.Now()
	b.leader.leading = false

	for i, l := range b.loads {
		res := result[V]{failed: true}
		if results != nil {
			res = results[i]
		}

		// A leader that another load has served keeps that value, even if its own load failed.
		if res.failed {
			c.settleFromMemory(l.waiter, now)
		}
		l.waiter.settle(res)

		if l.shared {
			l.waiter.loads.end(l, res, now)
		}
	}

	if b.cancel != nil {
		b.cancel()
	}
}
