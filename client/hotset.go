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
	limit   int
	changed func(Change)
	dropped *atomic.Uint64

	mu       sync.Mutex // for all changes
	pins     map[string]bool
	versions uint64
}

type hotKey struct {
	// version names the value that caches may hold. No two are alike, so
	// changing it drops the value from every cache at once, and from every load under way.
	version atomic.Uint64
	rule    atomic.Pointer[rules.Rule]
	keyType atomic.Uint32
	uses    adder // since the last sweep

	until, quietUntil time.Time
	held              int64 // uses to report once the worker counts again
}

func newHotSet(limit int, changed func(Change), dropped *atomic.Uint64) *hotSet {
	return &hotSet{keys: xsync.NewMap[string, *hotKey](), limit: limit, changed: changed, dropped: dropped, pins: map[string]bool{}}
}

func (s *hotSet) get(key string) *hotKey {
	h, _ := s.keys.Load(key)
	return h
}

// enter returns key's entry, new if need be, or nil if the key cannot be hot.
func (s *hotSet) enter(key string) *hotKey {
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
	s.renew(h)
	s.keys.Store(key, h)
	s.changed(Change{key, true})
	return h
}

func (s *hotSet) renew(h *hotKey) {
	s.versions++
	h.version.Store(s.versions)
}

func (s *hotSet) cool(key string) {
	if h, found := s.keys.LoadAndDelete(key); found {
		s.renew(h)
		s.changed(Change{key, false})
	}
}

// heat takes in a push. It keeps the value: the key was only found hot again.
// A late joiner is given left, the rest of the duration; otherwise that is zero.
func (s *hotSet) heat(key string, keyType KeyType, left time.Duration, now time.Time) {
	s.mu.Lock()
	defer s.mu.Unlock()
	h := s.enter(key)
	if h == nil {
		return
	}
	duration := h.rule.Load().Duration
	if left > 0 && left < duration {
		now = now.Add(left - duration)
	}
	if until := now.Add(duration); until.After(h.until) {
		h.until, h.quietUntil = until, now.Add(rules.Suppression)
		h.keyType.Store(uint32(keyType))
	}
}

// force makes key hot on this instance alone, unless it is hot already.
func (s *hotSet) force(key string, now time.Time) *hotKey {
	s.mu.Lock()
	defer s.mu.Unlock()
	h := s.enter(key)
	if h != nil && h.until.IsZero() {
		h.until = now.Add(h.rule.Load().Duration)
	}
	return h
}

func (s *hotSet) invalidate(key string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if h := s.get(key); h != nil {
		s.renew(h)
	}
}

func (s *hotSet) invalidateAll() {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, h := range s.keys.All() {
		s.renew(h)
	}
}

// remove cools key. A pinned one only loses its value.
func (s *hotSet) remove(key string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if h := s.get(key); h != nil && s.pins[key] {
		s.renew(h)
	} else {
		s.cool(key)
	}
}

// setPinned takes in a pin or, as in Java, a removal.
func (s *hotSet) setPinned(key string, pinned bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if pinned {
		s.pins[key] = true
		s.enter(key)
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
		} else if old := h.rule.Swap(rule); rule.Duration < old.Duration {
			h.until = h.until.Add(rule.Duration - old.Duration)
			s.renew(h)
		}
	}
	for key := range s.pins {
		s.enter(key)
	}
}

// sweep cools the keys whose time is up. It tells visit of each key's uses
// since the last sweep, and how many to report so that a busy key is pushed again in time.
func (s *hotSet) sweep(now time.Time, visit func(key string, h *hotKey, uses, report int64)) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for key, h := range s.keys.All() {
		uses, interval, pinned := h.uses.take(), h.rule.Load().Interval, s.pins[key]
		if !pinned && link.Renews(interval, h.until.Sub(now), h.quietUntil.Sub(now)) {
			h.held += uses
		}
		var report int64
		if !now.Before(h.quietUntil) {
			report, h.held = h.held, 0
		}
		if uses > 0 || report > 0 {
			visit(key, h, uses, report)
		}
		if !pinned && !now.Before(h.until) {
			s.cool(key)
		}
	}
}

// An adder is a counter that spreads over several cache lines once it is busy
// enough for cores to fight over it.
type adder struct {
	plain  atomic.Int64
	spread atomic.Pointer[xsync.Counter]
}

func (a *adder) add(n int64) {
	if spread := a.spread.Load(); spread != nil {
		spread.Add(n)
	} else if a.plain.Add(n) > 1000 {
		a.spread.CompareAndSwap(nil, xsync.NewCounter())
	}
}

func (a *adder) take() int64 {
	n := a.plain.Swap(0)
	if spread := a.spread.Load(); spread != nil {
		more := spread.Value()
		spread.Add(-more)
		n += more
	}
	return n
}
