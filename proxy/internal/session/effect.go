package session

import "github.com/hotkey/hotkey/proxy/internal/commands"

// maxEffectKeys bounds the keys that are collected from several commands. Beyond it, any key may have changed.
const maxEffectKeys = 1024

// An effect is what one or more commands may change.
type effect struct {
	reach commands.Reach
	keys  []string // those that are known
}

func (e *effect) add(other effect) {
	e.reach = max(e.reach, other.reach)
	room := max(0, maxEffectKeys-len(e.keys))
	if len(other.keys) > room {
		e.reach = max(e.reach, commands.AnyKeys)
	}
	e.keys = append(e.keys, other.keys[:min(room, len(other.keys))]...)
}

func (e *effect) size() int {
	size := 0
	for _, key := range e.keys {
		size += stringSize + len(key)
	}
	return size
}

// apply drops what a command may have made stale. It must come before the client can see the reply.
func (s *Session) apply(e effect) {
	untracked := s.Tracker.Untracked()
	for _, key := range e.keys {
		s.Cache.Drop(key)
		if untracked {
			s.Announce(key)
		}
	}

	switch e.reach {
	case commands.AnyKeys:
		s.WroteUnknown()
		// The client's next commands may have arrived already, and must see this write too.
		s.requests.unknownWrites = s.Tracker.UnknownWrites()
	case commands.Everything:
		s.DropAll()
	}
}
