package worker

import (
	"sync/atomic"
	"time"

	"github.com/hotkey/hotkey/proto"
	"github.com/hotkey/hotkey/rules"
)

// A budget is memory for keys that all apps draw on.
type budget struct{ free atomic.Int64 }

// A share is what one app has taken of a budget. It may grow only while it is
// smaller than what is free, so one app gets half at most and room is left for the next.
type share struct {
	budget *budget
	used   int64
}

// keyOverhead is about what a map or a queue spends on a key, besides its text.
const keyOverhead = 128

// take reserves room for a key of this length. An urgent one may have a third as much again.
func (s *share) take(length int, urgent bool) bool {
	size, room := int64(length+keyOverhead), s.budget.free.Load()
	if urgent {
		room *= 2
	}
	if s.used+size > room {
		return false
	}
	s.used += size
	s.budget.free.Add(-size)
	return true
}

func (s *share) give(length int) {
	s.used -= int64(length + keyOverhead)
	s.budget.free.Add(int64(length + keyOverhead))
}

// A hotSet is the keys that late joiners are sent. Clients cache by key alone, so types are not kept apart.
type hotSet struct {
	keys  map[string]hotKey
	share share
}

type hotKey struct {
	since time.Time
	rule  *rules.Rule
	count int64
	kind  proto.KeyType
}

func (h hotKey) until() time.Time { return h.since.Add(h.rule.Duration) }

func (s *hotSet) has(key string, now time.Time) bool {
	h, found := s.keys[key]
	return found && now.Before(h.until())
}

func (s *hotSet) put(e event, now time.Time) bool {
	if _, found := s.keys[e.key]; !found && !s.share.take(len(e.key), false) {
		return false
	}
	if s.keys == nil {
		s.keys = map[string]hotKey{}
	}
	s.keys[e.key] = hotKey{now, e.rule, e.count, e.kind}
	return true
}

func (s *hotSet) delete(key string) bool {
	_, found := s.keys[key]
	if found {
		delete(s.keys, key)
		s.share.give(len(key))
	}
	return found
}

// expire drops the keys that have cooled.
func (s *hotSet) expire(now time.Time) {
	for key, h := range s.keys {
		if !now.Before(h.until()) {
			s.delete(key)
		}
	}
	if len(s.keys) == 0 {
		s.keys = nil // a map never shrinks
	}
}

// follow applies new rules as clients do: a key without one cools, and a shorter duration applies at once.
func (s *hotSet) follow(set *rules.Set) {
	for key, h := range s.keys {
		if rule := set.Match(key); rule == nil {
			s.delete(key)
		} else if rule.Duration <= h.rule.Duration {
			h.rule = rule
			s.keys[key] = h
		}
	}
}
