package cache

import (
	"slices"
	"sync/atomic"
	"time"

	"github.com/hotkey/hotkey/proxy/internal/upstream"
)

// A key that is written as often as it is read gains nothing from the cache, and each watch
// costs Redis a command. So after many watches in a row that served nobody, some reads are
// relayed before the next: one more for every wastedPerSkip of them, up to maxSkip.
const (
	wastedPerSkip = 16
	maxSkip       = 32
)

// A keyState is what the cache knows of one hot key. Cache.mu guards it.
type keyState struct {
	watches []*watch // at most one for each server and database
	wasted  int      // watches in a row that served nobody
	skip    int      // reads to relay before the next watch
}

// A watch says that a key has not changed since the link asked for its expiry.
type watch struct {
	state     *keyState
	tracker   *upstream.Tracker
	era       uint64
	db        int
	clustered bool
	expiry    *upstream.Expiry

	ended  atomic.Bool
	served atomic.Bool
}

func (w *watch) holds() bool { return !w.ended.Load() && w.era == w.tracker.Era() }

func (w *watch) answered() bool {
	select {
	case <-w.expiry.Done:
		return true
	default:
		return false
	}
}

// expires returns when an answered watch ends by itself.
func (w *watch) expires(maxAge time.Duration) time.Time {
	e := w.expiry
	// When a slot moves, its old node announces the keys that leave, but not those that it never had.
	mayMoveUnseen := e.Missing && w.clustered
	if !e.Watched || mayMoveUnseen {
		maxAge = min(maxAge, refusalLasts)
	}

	end := e.Asked.Add(maxAge)
	if !e.At.IsZero() && e.At.Before(end) {
		return e.At
	}
	return end
}

func (s *keyState) end(w *watch) {
	w.ended.Store(true)
	if w.served.Load() {
		s.wasted = 0
	} else {
		s.wasted++
	}
	s.skip = min(s.wasted/wastedPerSkip, maxSkip)
}

// find returns the key's watch for a read's server and database, or nil. It forgets those that are over.
func (s *keyState) find(r *Read, maxAge time.Duration, now time.Time) *watch {
	s.watches = slices.DeleteFunc(s.watches, func(w *watch) bool {
		over := !w.holds() || (w.answered() && !now.Before(w.expires(maxAge)))
		if over {
			s.end(w)
		}
		return over
	})
	for _, w := range s.watches {
		if w.tracker == r.Tracker && w.db == r.DB {
			return w
		}
	}
	return nil
}

// watchAll returns an answered watch for each of a read's keys, or else the read's next step.
// The caller holds c.mu.
func (c *Cache) watchAll(r *Read, link *upstream.Link, now time.Time) ([]*watch, Step) {
	mayStart := !r.watched
	worthWaiting := true
	watches := make([]*watch, 0, len(r.Keys))
	for _, key := range r.Keys {
		state := c.stateOf(key)
		w := state.find(r, c.maxAge, now)
		if w == nil && mayStart {
			r.watched = true
			w = state.startWatch(key, r, link)
			// A read that does not wait for its watch loses no time, and the next read fills instead.
			worthWaiting = worthWaiting && !r.Pipelined && state.wasted == 0
		}
		if w == nil {
			return nil, Step{}
		}
		watches = append(watches, w)
	}

	if !worthWaiting {
		return nil, Step{}
	}

	// The last to be started is the last to be answered, so one wait is mostly enough.
	for _, w := range slices.Backward(watches) {
		if !w.answered() {
			return nil, Step{Wait: w.expiry.Done, Until: now.Add(MaxWait - link.SilentFor(now))}
		}
		if !w.expiry.Watched {
			return nil, Step{}
		}
	}
	return watches, Step{}
}

// stateOf is called with c.mu held. If the key has just cooled, the state is not kept, and no reply rests on it.
func (c *Cache) stateOf(key string) *keyState {
	state, found := c.keys.Lookup(key)
	if !found {
		state = new(keyState)
		c.keys.Set(key, state)
	}
	return state
}

// startWatch returns nil if the read is to be relayed instead.
func (s *keyState) startWatch(key string, r *Read, link *upstream.Link) *watch {
	if s.skip > 0 {
		s.skip--
		return nil
	}

	// The era is read first, so that a flush or a lost link after the question ends the watch.
	w := &watch{state: s, tracker: r.Tracker, era: r.Tracker.Era(), db: r.DB, clustered: link.Clustered}
	w.expiry = link.Watch(r.DB, key)
	if w.expiry == nil {
		return nil
	}
	s.watches = append(s.watches, w)
	return w
}
