package broadcast

import (
	"time"

	"github.com/hotkey/hotkey/proto"
	"github.com/hotkey/hotkey/rules"
)

// A HotKey is a key that has been pushed and has not cooled.
type HotKey struct {
	Key   string
	Since time.Time
	Rule  *rules.Rule
	Count int64
	Type  proto.KeyType
}

// Until returns when the key cools.
func (h HotKey) Until() time.Time { return h.Since.Add(h.Rule.Duration) }

// A hotSet is the keys that late joiners are sent. Clients cache by key alone, so types are not kept apart.
type hotSet struct {
	keys  map[string]HotKey
	share share
}

// timeLeft returns how long a key stays hot, which is zero for a cold one.
func (s *hotSet) timeLeft(key string, now time.Time) time.Duration {
	if h, found := s.keys[key]; found {
		return max(0, h.Until().Sub(now))
	}
	return 0
}

// put adds or replaces a key, and says whether there was room for it.
func (s *hotSet) put(h HotKey) bool {
	if _, found := s.keys[h.Key]; !found {
		if fits := s.share.take(keySize(len(h.Key))); !fits {
			return false
		}
	}
	if s.keys == nil {
		s.keys = map[string]HotKey{}
	}
	s.keys[h.Key] = h
	return true
}

// delete removes a key, and says whether it was there.
func (s *hotSet) delete(key string) bool {
	if _, found := s.keys[key]; !found {
		return false
	}
	delete(s.keys, key)
	s.share.release(keySize(len(key)))
	return true
}

// list returns the keys that are hot at now, in no order.
func (s *hotSet) list(now time.Time) []HotKey {
	keys := make([]HotKey, 0, len(s.keys))
	for _, h := range s.keys {
		if now.Before(h.Until()) {
			keys = append(keys, h)
		}
	}
	return keys
}

// expire drops the keys that have cooled.
func (s *hotSet) expire(now time.Time) {
	for key, h := range s.keys {
		if !now.Before(h.Until()) {
			s.delete(key)
		}
	}
	if len(s.keys) == 0 {
		s.keys = nil // a map never shrinks
	}
}

// setRules applies new rules as clients do: a key that they do not heat cools, and a shorter duration applies at once.
func (s *hotSet) setRules(set *rules.Set) (cooled []string) {
	for key, h := range s.keys {
		rule := set.Match(proto.UnescapeKey(key))
		switch {
		case !rule.Heats():
			s.delete(key)
			cooled = append(cooled, key)
		case rule.Duration <= h.Rule.Duration:
			h.Rule = rule
			s.keys[key] = h
		}
	}
	return cooled
}
