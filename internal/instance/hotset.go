package instance

import (
	"container/heap"
	"sync"
	"sync/atomic"
	"time"

	"github.com/puzpuzpuz/xsync/v4"

	"github.com/hotkey/hotkey/internal/link"
	"github.com/hotkey/hotkey/internal/track"
	"github.com/hotkey/hotkey/proto"
	"github.com/hotkey/hotkey/rules"
)

// A hotSet is the keys that are hot. Looking a key up takes no lock and no clock: keys
// leave when sweep finds them expired.
type hotSet struct {
	keys     *xsync.Map[string, *HotKey]
	rules    atomic.Pointer[rules.Set]
	limit    int          // on the number of keys; pins may exceed it
	notify   func(change) // called with mu held, so it must not wait
	gaps     atomic.Pointer[track.Gaps]
	patterns atomic.Pointer[patternLog]
	counts   *counts

	shortestInterval atomic.Int64 // of the rules, as a time.Duration

	mu             sync.Mutex       // for all changes
	pins           map[string]int64 // the etcd revision of each pinned key
	removals       seenRemovals
	patternNumbers seenRemovals // of the drops by pattern, of which each worker sends a copy
	cooling        coolingOrder // the keys whose last push has yet to run out
	inUse          []*HotKey    // the keys that the last sweep found in use
	lastVersion    uint64

	newlyUsed keyList
}

// A HotKey is the entry of a key that is hot.
type HotKey struct {
	// Attachment is for the instance's owner. The proxy keeps its state of the key here, which saves each read a look-up.
	Attachment atomic.Value

	key     string
	set     *hotSet
	version atomic.Pointer[version]
	rule    atomic.Pointer[rules.Rule]
	keyType atomic.Uint32 // under which it was pushed
	uses    adder         // since the last sweep
	inUse   atomic.Bool   // the next sweep will visit it
	cooled  atomic.Bool

	patternsSeen atomic.Uint64 // the end of the last patternLog that has been applied to it

	// hotSet.mu guards the rest.
	hotUntil        time.Time    // zero for a key that has only been pinned
	suppressedUntil time.Time    // its worker does not count it before this
	heldUses        HeldUses     // to report once the worker counts again
	origin          *link.Origin // the worker that pushed it, and tells late joiners of it; nil if it was never pushed
	place           int          // in hotSet.cooling
}

// Rule returns the rule that matches the key.
func (h *HotKey) Rule() *rules.Rule { return h.rule.Load() }

// Cooled says whether the entry has left the hot keys, which it does for good. It turns true before Peek returns nil.
func (h *HotKey) Cooled() bool { return h.cooled.Load() }

func newHotSet(limit int, notify func(change), counts *counts) *hotSet {
	s := &hotSet{
		keys:   xsync.NewMap[string, *HotKey](),
		limit:  limit,
		notify: notify,
		counts: counts,
		pins:   map[string]int64{},
	}
	s.gaps.Store(new(track.Gaps))
	s.patterns.Store(new(patternLog))
	return s
}

// get returns key's entry, or nil if the key is cold.
func (s *hotSet) get(key string) *HotKey {
	h, _ := s.keys.Load(key)
	return h
}

// getOrAdd returns key's entry, new if need be, or nil if the key cannot be hot.
// The caller holds s.mu.
func (s *hotSet) getOrAdd(key string) *HotKey {
	if h := s.get(key); h != nil {
		return h
	}
	rule := s.rules.Load().Match(key)
	if !rule.Heats() || proto.CheckKey(key) != nil {
		return nil
	}
	if _, pinned := s.pins[key]; !pinned && s.keys.Size() >= s.limit {
		s.counts.droppedKeys.Add(1)
		return nil
	}

	h := &HotKey{key: key, set: s, place: unplaced}
	h.rule.Store(rule)
	h.patternsSeen.Store(s.patterns.Load().end)
	s.dropValue(h) // this gives it its first version
	s.keys.Store(key, h)
	s.notify(change{key: key, hot: true})
	return h
}

// cool makes key cold and drops its value. The caller holds s.mu.
func (s *hotSet) cool(key string) {
	if h := s.get(key); h != nil {
		h.cooled.Store(true)
		s.keys.Delete(key)
		s.dropValue(h)
		if h.place != unplaced {
			heap.Remove(&s.cooling, h.place)
		}
		s.notify(change{key: key, hot: false})
	}
}

// markHot applies a push. A key that is hot already is renewed, and keeps its value. left
// is the key's remaining hot time in a push to a late joiner, and zero in any other push.
func (s *hotSet) markHot(key string, keyType KeyType, left time.Duration, origin *link.Origin, now time.Time) {
	s.mu.Lock()
	defer s.mu.Unlock()
	h := s.getOrAdd(key)
	if h == nil {
		return
	}

	duration := h.rule.Load().Duration
	pushedAt := now
	if left > 0 && left < duration {
		elapsed := duration - left
		pushedAt = now.Add(-elapsed)
	}

	if until := pushedAt.Add(duration); until.After(h.hotUntil) {
		s.setHotUntil(h, until)
		h.suppressedUntil = pushedAt.Add(rules.Suppression)
		h.keyType.Store(uint32(keyType))
		h.origin = origin
	} else if h.origin.Gone() {
		h.origin = origin
	}
}

// forceHot makes key hot on this instance alone, unless it is hot already.
func (s *hotSet) forceHot(key string, now time.Time) *HotKey {
	s.mu.Lock()
	defer s.mu.Unlock()
	h := s.getOrAdd(key)
	if h != nil && h.hotUntil.IsZero() {
		s.setHotUntil(h, now.Add(h.rule.Load().Duration))
	}
	return h
}

// invalidate drops key's value, and leaves the key hot. It returns when the key
// cools, or zero if the key is cold or only pinned.
func (s *hotSet) invalidate(key string) (hotUntil time.Time) {
	s.mu.Lock()
	defer s.mu.Unlock()
	h := s.get(key)
	if h == nil {
		return time.Time{}
	}
	s.dropValue(h)
	return h.hotUntil
}

// remove applies a removal that a worker has pushed.
func (s *hotSet) remove(key string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.coolUnlessPinned(key)
}

// coolUnlessPinned cools key. A pinned one only loses its value. The caller holds s.mu.
func (s *hotSet) coolUnlessPinned(key string) {
	h := s.get(key)
	if _, pinned := s.pins[key]; pinned && h != nil {
		s.dropValue(h)
	} else {
		s.cool(key)
	}
}

// setRules cools the keys that have lost their rule or may never be hot, and applies a shorter duration at once.
func (s *hotSet) setRules(set *rules.Set) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.rules.Store(set)
	s.shortestInterval.Store(int64(shortestInterval(set)))
	for key, h := range s.keys.All() {
		rule := set.Match(key)
		if !rule.Heats() {
			s.cool(key)
			continue
		}
		old := h.rule.Swap(rule)
		if shorterBy := old.Duration - rule.Duration; shorterBy > 0 {
			if h.place != unplaced {
				s.setHotUntil(h, h.hotUntil.Add(-shorterBy))
			}
			s.dropValue(h) // its expiry was set from the old duration
		}
	}

	// A pin takes effect only once a rule matches its key.
	for key := range s.pins {
		s.getOrAdd(key)
	}
}
