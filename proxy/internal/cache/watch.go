package cache

import (
	"slices"
	"sync/atomic"
	"time"

	"github.com/hotkey/hotkey/proxy/internal/upstream"
)

// A key that is written as often as it is read gains nothing from the cache, and each
// watch costs Redis a command. So watches back off: for every wastedPerSkip watches in a
// row that served no read, one more read is relayed before the next watch, up to maxSkip.
const (
	wastedPerSkip = 16
	maxSkip       = 32
)

// A watch says that a key has not changed since the link asked for its expiry.
type watch struct {
	*upstream.Watch
	state *keyState
	// Cache.era and Cache.handovers, as read before the link sent the PTTL.
	era, handover uint64

	ended  atomic.Bool
	served atomic.Bool
}

// watchHolds says whether a watch is valid for a read, given the invalidations received so far.
func (c *Cache) watchHolds(w *watch, r *Read) bool {
	// A watch that is older than the read's hand-over needs a confirmation. If none is
	// possible, the key must be read again.
	outdated := w.handover < r.Handover && !w.Confirmable()
	return w.Link == r.Link && !outdated && c.lasts(w)
}

func (c *Cache) lasts(w *watch) bool { return !w.ended.Load() && w.era == c.era.Load() && w.Holds() }

func (w *watch) answered() bool {
	select {
	case <-w.Done:
		return true
	default:
		return false
	}
}

// expires returns when an answered watch ends by itself.
func (w *watch) expires(maxAge time.Duration) time.Time {
	if !w.Watched {
		maxAge = min(maxAge, refusalLasts)
	}
	end := w.Asked.Add(maxAge)
	if !w.Expires.IsZero() && w.Expires.Before(end) {
		return w.Expires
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

// find returns the key's watch for a read, or nil. It first removes the watches that are no longer valid.
func (c *Cache) find(s *keyState, key upstream.Key, r *Read, now time.Time) *watch {
	matches := func(w *watch) bool { return w.Link == r.Link && w.Key == key }
	s.watches = slices.DeleteFunc(s.watches, func(w *watch) bool {
		expired := w.answered() && !now.Before(w.expires(c.maxAge))
		over := expired || !c.lasts(w) || (matches(w) && !c.watchHolds(w, r))
		if over {
			s.end(w)
		}
		return over
	})
	if i := slices.IndexFunc(s.watches, matches); i >= 0 {
		return s.watches[i]
	}
	return nil
}

// watchAll returns an answered watch for each of a read's keys, or else the read's next step.
// The caller holds c.mu.
func (c *Cache) watchAll(r *Read, now time.Time) ([]*watch, Step) {
	mayStart := !r.watched // if its first watches have ended already, the read is relayed
	worthWaiting := true
	watches := make([]*watch, 0, len(r.Keys))
	for _, key := range r.Keys {
		state := c.stateOf(key, now)
		if state == nil {
			return nil, Step{}
		}
		w := c.find(state, r.key(key), r, now)
		if w == nil && mayStart {
			r.watched = true
			w = c.startWatch(state, r.key(key), r.Link)
			// Waiting for the watch would hold up a pipeline, and is useless for a key that keeps
			// being written. Such a read is relayed, and a later read finds the watch answered.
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

	// Watches are answered in order, so waiting for the last is usually enough.
	for _, w := range slices.Backward(watches) {
		if !w.answered() {
			return nil, r.waitForLink(w.Done, now)
		}
		if !w.Watched {
			return nil, Step{}
		}
	}
	return watches, Step{}
}

// startWatch returns nil if the read is to be relayed instead.
func (c *Cache) startWatch(s *keyState, key upstream.Key, link *upstream.Link) *watch {
	if s.skip > 0 {
		s.skip--
		return nil
	}

	// The counters are read before the PTTL is sent, so that the watch is never older than they claim.
	w := &watch{state: s, era: c.era.Load(), handover: c.handovers.Load()}
	w.Watch = link.Watch(key)
	if w.Watch == nil {
		return nil
	}
	s.watches = append(s.watches, w)
	return w
}
