package client

import (
	"context"
	"errors"
	"os"
	"slices"
	"time"

	"github.com/hotkey/hotkey/internal/track"
)

const (
	// joinFor is for how long a load takes new waiters.
	joinFor = time.Second
	// relyFor is how long a load may run before its waiters start another.
	relyFor = 2 * time.Second
	// maxRelyFor bounds a waiter's reliance on all loads together.
	maxRelyFor = 2 * relyFor
	// maxFailures is the number of failed loads after which a waiter relies on no other.
	maxFailures = 2

	// maxLoads is the number of slots, and so of the loads of one key that run at once.
	maxLoads = 4
	// holdSlotFor is when a load is taken to hang, and loses its slot.
	holdSlotFor = 5 * time.Second
	// holdSlotAfterCtxFor is the same for a load whose leader's ctx is done.
	holdSlotAfterCtxFor = time.Second
	// slotPollEvery is how often a waiter without a slot looks for loads that hang.
	slotPollEvery = 100 * time.Millisecond
	// turnPollEvery is how soon a waiter that let another go first looks again.
	turnPollEvery = time.Millisecond

	// passOnAfter is the number of backend errors at which a waiter is given the last.
	passOnAfter = 2
	// passOnAnyAfter is the same for an error that may be about a key that it did not ask for.
	passOnAnyAfter = 8
	// deadlineSlack is the least time before its deadline in which a load's error counts as a timeout.
	deadlineSlack = 10 * time.Millisecond
)

// A step is what a waiter does next.
type step int

const (
	wait     step = iota
	loadSoon      // wait, unless the request has other keys to load now
	loadNow
)

// A keyLoads is the loads of one hot key, and those who wait for them. It
// decides who waits and who loads, and takes the time as an argument.
type keyLoads[V any] struct {
	running  []*keyLoad[V]           // oldest first
	waiters  map[*waiter[V]]struct{} // without a result yet; leaders too
	requests int                     // that have entered and not left

	starts   int           // how many loads have started
	lastTook time.Duration // by the last load that succeeded
}

// accepts says whether l's value is fresh enough for w.
func (w *waiter[V]) accepts(l *keyLoad[V]) bool {
	return l.version >= w.version && !l.batch.began.Before(w.oldest)
}

// reliesOn says whether l is a reason for w not to load.
func (w *waiter[V]) reliesOn(l *keyLoad[V]) bool {
	inTime := w.request.asked.Sub(l.batch.began) < joinFor
	if !inTime || !w.accepts(l) || w.failures >= maxFailures {
		return false
	}
	// Otherwise a stream of leaders with short deadlines could fail it again and again.
	leaderHasTime := !l.batch.leader.deadline.Before(w.request.deadline)
	return w.failures == 0 || leaderHasTime
}

// reliesUntil returns the time from which w needs a further load. That leaves it
// at least half of its time, in case the running ones hang:
//
//	leader: loads ......................................... hangs
//	waiter:   asks with 100 ms ... at 50 ms, loads ... has the value
func (k *keyLoads[V]) reliesUntil(w *waiter[V]) time.Time {
	r := w.request
	var until time.Time
	for _, l := range k.running {
		if !w.reliesOn(l) {
			continue
		}
		until = track.Later(until, l.batch.began.Add(r.timeToSpareFor(l.batch)))
	}
	return track.Earlier(until, r.asked.Add(maxRelyFor))
}

// timeToSpareFor returns for how long r may rely on b. A leader with clearly less time
// will give up on a load that r could have finished, so r then keeps nearly all of its own.
func (r *request[V]) timeToSpareFor(b *batch[V]) time.Duration {
	timeLeft := r.deadline.Sub(track.Later(r.asked, b.began))
	leadersTime := b.leader.deadline.Sub(b.began)
	tenth := timeLeft / 10
	if leadersTime < timeLeft-tenth {
		return min(relyFor, tenth)
	}
	return min(relyFor, timeLeft/2)
}

// turnOf says whether w, which needs a load, may start it, or else when to ask again.
func (k *keyLoads[V]) turnOf(w *waiter[V], now time.Time) (next step, until time.Time) {
	slotsTaken := k.slotsTaken(now)
	if slotsTaken >= maxLoads {
		return wait, now.Add(slotPollEvery)
	}

	startAt := now
	if slotsTaken >= 2 { // a single invalidation delays nobody
		startAt = k.spacedStart(w.request)
	}

	switch {
	case k.anotherGoesFirst(w, now):
		return wait, track.Later(startAt, now.Add(turnPollEvery))
	case now.Before(startAt):
		return loadSoon, startAt
	default:
		return loadNow, now
	}
}

// spacedStart returns when r should start a load beside the running ones. Under
// constant invalidation, four loads that start together leave no slot for a whole
// load's time. Evenly spaced, they make a caller wait for only a quarter of it.
func (k *keyLoads[V]) spacedStart(r *request[V]) time.Time {
	lastStart := k.running[len(k.running)-1].batch.began
	gap := min(k.lastTook, holdSlotFor) / maxLoads
	halfTime := r.asked.Add(r.deadline.Sub(r.asked) / 2)
	return track.Earlier(lastStart.Add(gap), halfTime)
}

// anotherGoesFirst says whether a waiter that is ahead of w also needs a load, and is free to run it.
func (k *keyLoads[V]) anotherGoesFirst(w *waiter[V], now time.Time) bool {
	for other := range k.waiters {
		isAhead := !other.request.leading && k.goesFirst(other.request, w.request)
		if isAhead && !now.Before(k.reliesUntil(other)) {
			return true
		}
	}
	return false
}

// goesFirst says whether a leads before b. Loads go in turn to the request with
// the most time left, which is the likeliest to succeed, and to the one that
// came first, so that none starves.
func (k *keyLoads[V]) goesFirst(a, b *request[V]) bool {
	byTimeLeft := k.starts%2 == 1
	if byTimeLeft && !a.deadline.Equal(b.deadline) {
		return a.deadline.After(b.deadline)
	}
	return a.number < b.number
}

func (k *keyLoads[V]) slotsTaken(now time.Time) int {
	taken := 0
	for _, l := range k.running {
		if !l.batch.hangs(now) {
			taken++
		}
	}
	return taken
}

// hangs says whether b has run for so long that it no longer holds a slot.
func (b *batch[V]) hangs(now time.Time) bool {
	age := now.Sub(b.began)
	return age >= holdSlotFor || (age >= holdSlotAfterCtxFor && b.leader.ctx.Err() != nil)
}

func (b *batch[V]) canCancel() bool { return b.cancel != nil && b.ctx.Err() == nil }

// start adds a load. It forgets those that hang and cannot be cancelled, as they
// would pile up. Should one of them end after all, its result is still handed out.
func (k *keyLoads[V]) start(l *keyLoad[V]) {
	k.running = slices.DeleteFunc(k.running, func(old *keyLoad[V]) bool {
		return old.batch.hangs(l.batch.began) && !old.batch.canCancel()
	})
	k.running = append(k.running, l)
	k.starts++
}

// end hands out a load's result, and wakes every waiter, as a slot is now free.
func (k *keyLoads[V]) end(l *keyLoad[V], res result[V], now time.Time) {
	k.running = slices.DeleteFunc(k.running, func(other *keyLoad[V]) bool { return other == l })
	if !res.failed {
		k.lastTook = now.Sub(l.batch.began)
	}

	for w := range k.waiters {
		w.request.signal()
		if !w.accepts(l) {
			continue
		}
		if res.failed {
			w.noteFailure(l.batch, res.err, now)
		} else {
			w.settle(res)
		}
	}
	k.cancelNeedless()
}

// noteFailure tells w that b failed. Mostly w then tries again, but when the
// backend keeps failing it takes the error, so that no queue builds up.
func (w *waiter[V]) noteFailure(b *batch[V], err error, now time.Time) {
	r := w.request
	w.failures++
	if b.leaderIsToBlame(err, r, now) {
		return
	}
	w.backendErrors++

	// A load from before r asked may have met a fault that was over by then.
	canTakeError := w.backendErrors >= passOnAfter && !b.began.Before(r.asked) && !r.leading
	if canTakeError && (w.backendErrors >= passOnAnyAfter || b.loadsOnlyKeysOf(r)) {
		w.settle(result[V]{err: err, failed: true})
	}
}

// leaderIsToBlame says whether b's error may be one that r's own load would not have met.
func (b *batch[V]) leaderIsToBlame(err error, r *request[V], now time.Time) bool {
	panicked := err == nil
	cancelled := b.ctx.Err() != nil || errors.Is(err, context.Canceled)
	// GetMany's load failed with this, and a Get would take it for an answer.
	misleading := errors.Is(err, ErrNotFound)

	// A deadline that was handed to a socket fires before ctx.Err is set. A load may
	// also keep part of its time back, and its error need not look like a timeout.
	deadline := b.leader.deadline
	slack := max(deadlineSlack, deadline.Sub(b.began)/10)
	nearDeadline := deadline.Sub(now) <= slack
	hadLessTime := isTimeout(err) && deadline.Before(r.deadline)

	return panicked || cancelled || misleading || nearDeadline || hadLessTime
}

func isTimeout(err error) bool {
	var timeout interface{ Timeout() bool }
	return errors.Is(err, context.DeadlineExceeded) ||
		errors.Is(err, os.ErrDeadlineExceeded) ||
		(errors.As(err, &timeout) && timeout.Timeout())
}

// loadsOnlyKeysOf says whether r asked for every key of b, given that it waits for one of them.
func (b *batch[V]) loadsOnlyKeysOf(r *request[V]) bool {
	if len(b.loads) == 1 {
		return true
	}
	for _, l := range b.loads {
		if !r.keys[l.waiter.key] {
			return false
		}
	}
	return true
}

// cancelNeedless cancels the loads that have lost their race, so that their leaders can return.
func (k *keyLoads[V]) cancelNeedless() {
	for _, l := range k.running {
		b := l.batch
		if b.canCancel() && !slices.ContainsFunc(b.loads, (*keyLoad[V]).needed) {
			b.cancel()
		}
	}
}

// needed says whether l's leader, or a waiter without a load of its own, still lacks what l brings.
func (l *keyLoad[V]) needed() bool {
	if !l.waiter.settled {
		return true
	}
	if !l.shared {
		return false
	}
	for w := range l.waiter.loads.waiters {
		if !w.led && w.accepts(l) {
			return true
		}
	}
	return false
}
