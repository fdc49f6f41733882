package client

import (
	"sync"
	"sync/atomic"
	"time"

	"github.com/puzpuzpuz/xsync/v4"

	"github.com/hotkey/hotkey/internal/link"
	"github.com/hotkey/hotkey/proto"
	"github.com/hotkey/hotkey/rules"
)

// A hotSet is the keys that are hot. Reading takes no lock and no clock: keys
// leave when sweep finds them expired.
type hotSet struct {
	keys    *xsync.Map[string, *hotKey]
	rules   atomic.Pointer[rules.Set]
	limit   int            // on the number of keys; pins may exceed it
	notify  func(Change)   // called with mu held, so it must not wait
	dropped *atomic.Uint64 // counts the keys that the limit kept out

	mu          sync.Mutex // for all changes
	pins        map[string]bool
	lastVersion uint64
}

// A hotKey is the entry of a key that is hot.
type hotKey struct {
	// version names the value that caches may hold. No two are alike, so
	// changing it drops the value from every cache at once, and from every load under way.
	version atomic.Uint64
	rule    atomic.Pointer[rules.Rule]
	keyType atomic.Uint32 // under which it was pushed
	uses    adder         // since the last sweep

	// hotSet.mu guards the rest.
	hotUntil        time.Time // zero for a key that has only been pinned
	suppressedUntil time.Time // its worker does not count it before this
	heldUses        int64     // to report once the worker counts again
}

func newHotSet(limit int, notify func(Change), dropped *atomic.Uint64) *hotSet {
	return &hotSet{
		keys:    xsync.NewMap[string, *hotKey](),
		limit:   limit,
		notify:  notify,
		dropped: dropped,
		pins:    map[string]bool{},
	}
}

// get returns key's entry, or nil if the key is cold.
func (s *hotSet) get(key string) *hotKey {
	h, _ := s.keys.Load(key)
	return h
}

// getOrAdd returns key's entry, new if need be, or nil if the key cannot be hot.
// The caller holds s.mu.
func (s *hotSet) getOrAdd(key string) *hotKey {
	if h := s.get(key); h != nil {
		return h
	}
	rule := s.rules.Load().Match(key)
	if rule == nil || proto.CheckKey(key) != nil {
		return nil
	}
	if s.keys.Size() >= s.limit && !s.pins[key] {
		s.dropped.Add(1)
		return nil
	}

	h := new(hotKey)
	h.rule.Store(rule)
	s.dropValue(h) // this gives it its first version
	s.keys.Store(key, h)
	s.notify(Change{Key: key, Hot: true})
	return h
}

// dropValue gives the key a new version, for which no cache has a value. The caller holds s.mu.
func (s *hotSet) dropValue(h *hotKey) {
	s.lastVersion++
	h.version.Store(s.lastVersion)
}

// cool makes key cold and drops its value. The caller holds s.mu.
func (s *hotSet) cool(key string) {
	if h, found := s.keys.LoadAndDelete(key); found {
		s.dropValue(h)
		s.notify(Change{Key: key, Hot: false})
	}
}

// markHot takes in a push. A key that is hot already is renewed, and keeps its value.
// A late joiner is given left, the rest of the duration; otherwise that is zero.
func (s *hotSet) markHot(key string, keyType KeyType, left time.Duration, now time.Time) {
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
		h.hotUntil = until
		h.suppressedUntil = pushedAt.Add(rules.Suppression)
		h.keyType.Store(uint32(keyType))
	}
}

// forceHot makes key hot on this instance alone, unless it is hot already.
func (s *hotSet) forceHot(key string, now time.Time) *hotKey {
	s.mu.Lock()
	defer s.mu.Unlock()
	h := s.getOrAdd(key)
	if h != nil && h.hotUntil.IsZero() {
		h.hotUntil = now.Add(h.rule.Load().Duration)
	}
	return h
}

// invalidate drops key's value, and leaves it hot.
func (s *hotSet) invalidate(key string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if h := s.get(key); h != nil {
		s.dropValue(h)
	}
}

func (s *hotSet) invalidateAll() {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, h := range s.keys.All() {
		s.dropValue(h)
	}
}

// remove cools key. A pinned one only loses its value.
func (s *hotSet) remove(key string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	h := s.get(key)
	if h != nil && s.pins[key] {
		s.dropValue(h)
	} else {
		s.cool(key)
	}
}

// setPinned pins or unpins key. As in Java, unpinning also cools a key that had
// no pin, which is how a removal travels through etcd.
func (s *hotSet) setPinned(key string, pinned bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if pinned {
		s.pins[key] = true
		s.getOrAdd(key)
	} else {
		delete(s.pins, key)
		s.cool(key)
	}
}

func (s *hotSet) isPinned(key string) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.pins[key]
}

// setRules cools the keys that have lost their rule, and applies a shorter duration at once.
func (s *hotSet) setRules(set *rules.Set) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.rules.Store(set)
	for key, h := range s.keys.All() {
		rule := set.Match(key)
		if rule == nil {
			s.cool(key)
			continue
		}
		old := h.rule.Swap(rule)
		if shorterBy := old.Duration - rule.Duration; shorterBy > 0 {
			h.hotUntil = h.hotUntil.Add(-shorterBy)
			s.dropValue(h) // it would expire by the old duration
		}
	}

	// A pin takes effect only once a rule matches its key.
	for key := range s.pins {
		s.getOrAdd(key)
	}
}

// sweep cools the keys whose time is up. It tells visit of each key's uses
// since the last sweep, and how many to report so that a busy key is renewed
// in time. It calls visit with s.mu held.
func (s *hotSet) sweep(now time.Time, visit func(key string, h *hotKey, uses, report int64)) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for key, h := range s.keys.All() {
		uses := h.uses.take()
		pinned := s.pins[key]
		hotFor := h.hotUntil.Sub(now)
		suppressedFor := h.suppressedUntil.Sub(now)

		if !pinned && link.Renews(h.rule.Load().Interval, hotFor, suppressedFor) {
			h.heldUses += uses
		}
		var report int64
		if suppressedFor <= 0 {
			report = h.heldUses
			h.heldUses = 0
		}
		if uses > 0 || report > 0 {
			visit(key, h, uses, report)
		}

		if !pinned && hotFor <= 0 {
			s.cool(key)
		}
	}
}

// spreadAbove is the count, between two takes, above which an adder spreads.
const spreadAbove = 1000

// An adder is a counter that spreads over several cache lines once it is busy
// enough for cores to fight over it.
type adder struct {
	plain  atomic.Int64
	spread atomic.Pointer[xsync.Counter]
}

func (a *adder) add(n int64) {
	if spread := a.spread.Load(); spread != nil {
		spread.Add(n)
		return
	}
	total := a.plain.Add(n)
	if total > spreadAbove {
		a.spread.CompareAndSwap(nil, xsync.NewCounter())
	}
}

// take returns what has been added since the last take.
func (a *adder) take() int64 {
	n := a.plain.Swap(0)
	if spread := a.spread.Load(); spread != nil {
		// Subtracting keeps what is added meanwhile, which a reset would lose.
		more := spread.Value()
		spread.Add(-more)
		n += more
	}
	return n
}
