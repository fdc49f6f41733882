package instance

// A removal that is made through etcd reaches an instance by several ways: its
// own watch, and each of its workers. So no one fault can lose it. Only the
// first to arrive may act, or a key that has turned hot again would be cooled once more.

// maxRemovals is how many of the latest removals are told apart, at least.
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

// pin takes in a pin that was written at this revision.
func (s *hotSet) pin(key string, revision int64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.pins[key] = revision
	s.getOrAdd(key)
}

// unpin takes in the news that etcd has no pin for key. As in Java, that also
// cools a key that had none, which is how a removal travels through etcd.
// The revision is zero if the news does not come from etcd.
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

// removedInEtcd takes in a removal that may be older than what the instance knows of the key's pin.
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
