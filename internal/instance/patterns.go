package instance

import (
	"slices"

	"github.com/hotkey/hotkey/rules"
)

// A drop by pattern is only noted when it arrives, and a key is compared with it when the key is next read. Going through
// all hot keys instead would let a loop over merchants hold up every pong and invalidation behind it, on every instance.

// maxPatternDrops is how many drops are kept. A key that is not read during so many loses its value.
const maxPatternDrops = 16384

// A patternLog is the latest drops by pattern. It does not change.
type patternLog struct {
	end      uint64 // how many there have been
	patterns []*rules.Pattern
}

// mayMatch says whether any drop after the first seen may be for key.
func (l *patternLog) mayMatch(key string, seen uint64) bool {
	unseen := l.end - seen
	if unseen > uint64(len(l.patterns)) {
		return true
	}
	matches := func(p *rules.Pattern) bool { return p.Match(key) }
	return slices.ContainsFunc(l.patterns[len(l.patterns)-int(unseen):], matches)
}

// invalidateMatching drops the values of all keys that match a pattern, unless the drop with this number has been noted.
func (s *hotSet) invalidateMatching(pattern *rules.Pattern, number int64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if isNew := s.patternNumbers.add(removal{revision: number}); !isNew {
		return
	}
	old := s.patterns.Load()
	kept := old.patterns[max(0, len(old.patterns)-maxPatternDrops+1):]
	s.patterns.Store(&patternLog{end: old.end + 1, patterns: append(kept, pattern)}) // Readers of the old log stop before that place.
}

// applyPatterns drops the key's value if a drop in log is for it.
func (h *HotKey) applyPatterns(log *patternLog) {
	for seen := h.patternsSeen.Load(); seen < log.end; seen = h.patternsSeen.Load() {
		if !log.mayMatch(h.key, seen) {
			h.patternsSeen.CompareAndSwap(seen, log.end)
			continue
		}

		h.set.mu.Lock()
		if h.patternsSeen.Load() == seen { // Otherwise another goroutine has got further.
			h.set.dropValue(h) // first, or a concurrent read would take the old version for checked
			h.patternsSeen.Store(log.end)
		}
		h.set.mu.Unlock()
	}
}
