package client

import (
	"container/list"
	"slices"
	"sync"
	"time"

	"github.com/puzpuzpuz/xsync/v4"

	"github.com/hotkey/hotkey/internal/instance"
)

const (
	// maxTime is the timeout assumed for a call that has a longer timeout, or none.
	maxTime = 4 * time.Second
	// A call stops waiting for others once so many of the flights that it relied on have failed, or been cancelled.
	maxFailures      = 2
	maxCancellations = 4
	// maxFlights is how many flights a key may have before a further one is delayed.
	maxFlights = 4
)

// A keyLoads is the flights of one hot key, and the calls that have missed the key.
type keyLoads[V any] struct {
	users int // reference count; only acquire and release touch it

	mu       sync.Mutex
	flights  []*flight[V]            // the latest maxFlights still running; nobody waits for older ones
	queue    list.List               // the waiters not yet served, in order of arrival and so of version
	sleepers map[*waiter[V]]struct{} // the queued waiters that lead no flight
}

// A waiter is one hot key that a request is waiting for. Once the waiter is queued, loads.mu guards it.
type waiter[V any] struct {
	key     string
	entry   *instance.HotKey
	request *request[V]
	loads   *keyLoads[V]
	place   *list.Element // in loads.queue

	version uint64    // the lowest version that it accepts
	oldest  time.Time // it accepts no flight that began before this

	// How many of the key's flights have ended in these ways while it slept.
	failures, cancellations int

	leads  bool // its request passes the key to its own load function
	served bool // result is set
	result result[V]
}

// A flight is a running load of one key. It is immutable.
type flight[V any] struct {
	leader         *waiter[V]
	version        uint64
	began, expires time.Time
	races          bool // it began while another flight fresh enough for its leader was running
}

// acquire returns a hot key's keyLoads and takes a reference to it. The last release deletes it.
func (c *Cache[V]) acquire(entry *instance.HotKey) *keyLoads[V] {
	k, _ := c.loading.Compute(entry, func(k *keyLoads[V], found bool) (*keyLoads[V], xsync.ComputeOp) {
		if !found {
			return &keyLoads[V]{users: 1, sleepers: map[*waiter[V]]struct{}{}}, xsync.UpdateOp
		}
		k.users++
		return k, xsync.CancelOp
	})
	return k
}

func (c *Cache[V]) release(entry *instance.HotKey) {
	c.loading.Compute(entry, func(k *keyLoads[V], _ bool) (*keyLoads[V], xsync.ComputeOp) {
		k.users--
		if k.users == 0 {
			return nil, xsync.DeleteOp
		}
		return k, xsync.CancelOp
	})
}

// waitUntil returns until when w should wait for other calls' flights before it
// decides again. A time that is not after now means that w should load.
func (k *keyLoads[V]) waitUntil(w *waiter[V], now time.Time) time.Time {
	r := w.request
	canRelyOn := func(f *flight[V]) bool { return w.canRelyOn(f, now) }
	switch {
	case w.hasWaitedEnough():
		return now // Errors are not shared, so waiting would only queue the calls behind a dead backend.
	case slices.ContainsFunc(k.flights, canRelyOn):
		// The wait counts from the call's start, or else all the calls behind a flight that hangs would wake at once.
		if now.Sub(r.asked) < r.timeout/2 {
			return r.asked.Add(r.timeout / 2)
		}
		return now.Add(maxTime / 2)
	case len(k.flights) == maxFlights:
		return r.asked.Add(r.timeout / 8)
	default:
		return now
	}
}

func (w *waiter[V]) hasWaitedEnough() bool {
	return w.failures >= maxFailures || w.cancellations >= maxCancellations
}

// canRelyOn says whether f is likely to bring w's value in time.
func (w *waiter[V]) canRelyOn(f *flight[V], now time.Time) bool {
	r, leader := w.request, f.leader.request
	mayHang := now.Sub(f.began) >= r.timeout/2
	// If calls relied on leaders that are short of time, one slow spell could keep all loads failing for good.
	shortOfTime := leader.timeLeft(f.began) < min(r.timeout, r.timeLeft(f.began))*3/4
	// A stream of newer loads that all hang must not starve an older call.
	overtakes := leader.asked.After(r.asked) && now.Sub(r.asked) > maxTime
	return w.accepts(f) && !mayHang && !shortOfTime && !overtakes
}

// accepts says whether f's value is fresh enough for w. f must be of the version that w saw, so that
// a writer reads its own write, or of any later version, so that further writes cannot starve w.
func (w *waiter[V]) accepts(f *flight[V]) bool {
	return f.version >= w.version && !f.began.Before(w.oldest)
}

// serve gives w its result, unless it has one. The caller holds w.loads.mu.
func (w *waiter[V]) serve(res result[V]) {
	if w.served {
		return
	}
	w.served = true
	w.result = res
	w.loads.remove(w)
	if r := w.request; r.lacking.Add(-1) == 0 {
		r.wake()
		if r.cancel != nil {
			r.cancel()
		}
	}
}

// add queues w. The caller holds k.mu, so the queue is in the order of versions and times.
func (k *keyLoads[V]) add(w *waiter[V]) {
	w.version = w.entry.Version()
	w.oldest = w.request.asked.Add(-w.entry.Rule().Duration)
	w.place = k.queue.PushBack(w)
	k.sleepers[w] = struct{}{}
}

// remove undoes add, and may be called again. The caller holds k.mu.
func (k *keyLoads[V]) remove(w *waiter[V]) {
	k.queue.Remove(w.place)
	delete(k.sleepers, w)
}

// start begins a flight of the key's current version, so that it can also serve
// waiters that arrived after w. The caller holds k.mu.
func (k *keyLoads[V]) start(w *waiter[V], now time.Time) *flight[V] {
	w.leads = true
	delete(k.sleepers, w)
	f := &flight[V]{
		leader:  w,
		version: w.entry.Version(),
		began:   now,
		expires: now.Add(w.entry.Rule().Duration),
		races:   slices.ContainsFunc(k.flights, w.accepts),
	}
	if len(k.flights) == maxFlights {
		k.flights = slices.Delete(k.flights, 0, 1)
	}
	k.flights = append(k.flights, f)
	return f
}

// succeed ends f, and serves the waiters that accept it.
func (k *keyLoads[V]) succeed(f *flight[V], res result[V]) {
	k.mu.Lock()
	defer k.mu.Unlock()
	f.leader.serve(res)
	for k.queue.Len() > 0 {
		w := k.queue.Front().Value.(*waiter[V])
		if !w.accepts(f) {
			break
		}
		w.serve(res)
	}

	if madeRoom := k.forget(f); madeRoom {
		for w := range k.sleepers {
			w.request.wake()
		}
	}
}

// fail ends f, and wakes the sleeper with the most time to start the next flight. Waking them all would take
// the cores from other keys. A flight that reaches its deadline wakes nobody: the sleepers decide again by their alarms.
func (k *keyLoads[V]) fail(f *flight[V], cancelled bool) {
	k.mu.Lock()
	defer k.mu.Unlock()
	k.forget(f)
	now := time.Now()
	if f.leader.request.timeLeft(now) <= 0 {
		return
	}

	var next *request[V]
	for w := range k.sleepers {
		isOlderAndReliable := func(other *flight[V]) bool { return other.began.Before(f.began) && w.canRelyOn(other, now) }
		if slices.ContainsFunc(k.flights, isOlderAndReliable) {
			continue
		}
		if cancelled {
			w.cancellations++
		} else {
			w.failures++
		}
		if w.hasWaitedEnough() {
			w.request.wake()
		} else if next == nil || w.request.outlasts(next, now) {
			next = w.request
		}
	}
	if next != nil {
		next.wake()
	}
}

// forget removes f from k.flights, and says whether that freed a slot in a full list.
func (k *keyLoads[V]) forget(f *flight[V]) (madeRoom bool) {
	wasFull := len(k.flights) == maxFlights
	k.flights = slices.DeleteFunc(k.flights, func(other *flight[V]) bool { return other == f })
	return wasFull && len(k.flights) < maxFlights
}
