package cache

import (
	"time"

	"github.com/hotkey/hotkey/internal/instance"
)

// A keyState is what the cache knows of one hot key. It is attached to the key's entry in the instance, and lasts
// as a value in a client.Cache does: until the key cools or gets a new version, and for its rule's duration at most.
type keyState struct {
	entry   *instance.HotKey
	version uint64
	expires time.Time

	// Cache.mu guards the rest.
	watches []*watch // at most one for each link and upstream.Key
	wasted  int      // watches in a row that served nobody
	skip    int      // reads to relay before the next watch
}

// attachedTo returns a key's latest state, even if that has ended. It returns nil if entry is nil or has no state.
func attachedTo(entry *instance.HotKey) *keyState {
	if entry == nil {
		return nil
	}
	state, _ := entry.Attachment.Load().(*keyState)
	return state
}

// current says whether the state has not ended.
func (s *keyState) current(now time.Time) bool {
	// Cache.Drop finds a state through its key's current entry, so it would miss any other.
	reachedByDrop := !s.entry.Cooled() && attachedTo(s.entry) == s
	return reachedByDrop && s.entry.VersionAt(now) == s.version && now.Before(s.expires)
}

// stateOf returns the key's state, new if need be, or nil if the key has just cooled. The caller holds c.mu.
func (c *Cache) stateOf(key string, now time.Time) *keyState {
	entry := c.hotkeys.Peek(key)
	if entry == nil {
		return nil
	}
	state := attachedTo(entry)
	if state == nil || !state.current(now) {
		state = &keyState{entry: entry, version: entry.VersionAt(now), expires: now.Add(entry.Rule().Duration)}
		entry.Attachment.Store(state)
	}
	return state
}
