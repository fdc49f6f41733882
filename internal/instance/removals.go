package instance

// A removal made through etcd reaches an instance several times: through its own watch,
// and through each of its workers. So it is lost only to an instance that has neither way. Only the first copy to
// arrive may take effect, or a key that has turned hot again would be cooled once more.

// At least the latest maxRemovals removals are remembered, to detect duplicates.
const maxRemovals = 8192

// A removal is one change of one key in etcd.
type removal struct {
	key      string
	revision int64
}

// seenRemovals remembers the latest removals, in two generations.
type seenRemovals struct{ current, previous map[removal]bool }

// add says whether r is new.
func (s *seenRemovals) add(r removal) bool {
	if s.current[r] || s.previous[r] {
		return false
	}
	if s.current == nil || len(s.current) == maxRemovals {
		s.previous = s.current
		s.current = map[removal]bool{}
	}
	s.current[r] = true
	return true
}

// pin applies a pin that was written at this revision.
func (s *hotSet) pin(key string, revision int64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.pins[key] = revision
	s.getOrAdd(key)
}

// unpin applies the deletion of key's pin. As in Java, a deletion also cools a key that was not pinned,
// which is how a removal travels through etcd. revision is zero for this instance's own Remove.
func (s *hotSet) unpin(key string, revision int64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	_, pinned := s.pins[key]
	isNew := revision == 0 || s.removals.add(removal{key: key, revision: revision})
	if pinned || isNew {
		delete(s.pins, key)
		s.cool(key)
	}
}

// removedInEtcd applies a removal that may arrive late. A pin with a later revision stays.
func (s *hotSet) removedInEtcd(key string, revision int64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if isNew := s.removals.add(removal{key: key, revision: revision}); !isNew {
		return
	}
	if s.pins[key] < revision {
		delete(s.pins, key)
	}
	s.coolUnlessPinned(key)
}

func (s *hotSet) isPinned(key string) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	_, pinned := s.pins[key]
	return pinned
}
