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
// Version first drops the value if a pattern or a gap has made it stale. A background goroutine cannot
// do that alone: when a frozen process resumes, reads may run before that goroutine does.
func (h *HotKey) Version() uint64 { return h.VersionAt(time.Now()) }

// VersionAt is Version for a caller that has read the clock after its request arrived.
func (h *HotKey) VersionAt(now time.Time) uint64 {
	if log := h.set.patterns.Load(); log.end != h.patternsSeen.Load() {
		h.applyPatterns(log)
	}

	// An old gap is forgotten only after its values have been dropped. Loading the gaps
	// before the version therefore sees either the gap or the drop.
	gaps := h.set.gaps.Load()
	v := h.version.Load()
	if !gaps.Stale(h.key, v.made, now) {
		return v.number
	}

	h.set.mu.Lock()
	defer h.set.mu.Unlock()
	if h.version.Load() == v { // Otherwise another goroutine has dropped it since.
		h.set.dropValue(h)
		h.set.counts.gapDrops.Add(1)
	}
	return h.version.Load().number
}

// dropValue gives the key a new version, for which no cache has a value. The caller holds s.mu.
func (s *hotSet) dropValue(h *HotKey) {
	s.lastVersion++
	h.version.Store(&version{number: s.lastVersion, made: time.Now()})
}

// dropAll drops every value.
func (s *hotSet) dropAll() {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, h := range s.keys.All() {
		s.dropValue(h)
	}
}

// setGaps replaces the gaps. Reads apply them, so only a gap that the
// next call will leave out has to be applied to the keys that nobody reads.
func (s *hotSet) setGaps(gaps track.Gaps, mustSweep bool) {
	s.gaps.Store(&gaps)
	if mustSweep {
		for _, h := range s.keys.All() {
			h.Version()
		}
	}
}
