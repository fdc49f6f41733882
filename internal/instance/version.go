package instance

import (
	"time"

	"github.com/hotkey/hotkey/internal/track"
)

// A version identifies the value of a hot key that caches may hold. Versions are unique, so
// replacing a key's version drops its value from every cache at once, and from every load under way.
type version struct {
	number uint64
	made   time.Time // no load of this version began earlier
}

// Version returns the number of the key's version. It only grows, also when the key cools and turns hot again.
//
// Version first drops the value if a gap has made it stale. A background goroutine cannot
// do that alone: when a frozen process resumes, reads may run before that goroutine does.
func (h *HotKey) Version() uint64 {
	v := h.version.Load()
	if !h.set.gaps.Load().Stale(h.key, v.made, time.Now()) {
		return v.number
	}

	h.set.mu.Lock()
	defer h.set.mu.Unlock()
	h.set.dropIfStale(h, time.Now())
	return h.version.Load().number
}

// dropValue gives the key a new version, for which no cache has a value. The caller holds s.mu.
func (s *hotSet) dropValue(h *HotKey) {
	s.lastVersion++
	h.version.Store(&version{number: s.lastVersion, made: time.Now()})
}

// dropIfStale drops h's value if a gap may have hidden its invalidation. The caller holds s.mu.
func (s *hotSet) dropIfStale(h *HotKey, now time.Time) {
	if s.gaps.Load().Stale(h.key, h.version.Load().made, now) {
		s.dropValue(h)
		s.counts.gapDrops.Add(1)
	}
}

// setGaps replaces the gaps. It also drops the stale values of keys that nobody
// reads, because a later call may no longer include the gap that made them stale.
func (s *hotSet) setGaps(gaps track.Gaps) {
	s.gaps.Store(&gaps)
	now := time.Now()
	if gaps.Quiet(now) {
		return
	}

	s.mu.Lock()
	defer s.mu.Unlock()
	for _, h := range s.keys.All() {
		s.dropIfStale(h, now)
	}
}
