package session

import "github.com/hotkey/hotkey/proxy/internal/commands"

// maxEffectKeys bounds the keys that are collected from several commands. Beyond it, any key may have changed.
const maxEffectKeys = 1024

// An effect is what one or more commands may change, and whether their reply may be a hand-over.
type effect struct {
	reach    commands.Reach
	handover commands.Handover
	keys     []string // those that are known
}

func (e *effect) none() bool { return e.reach == commands.Nothing && e.handover == commands.Never }

func (e *effect) add(other effect) {
	e.reach = max(e.reach, other.reach)
	e.handover = max(e.handover, other.handover)
	room := max(0, maxEffectKeys-len(e.keys))
	if len(other.keys) > room {
		e.reach = max(e.reach, commands.AnyKeys)
	}
	e.keys = append(e.keys, other.keys[:min(room, len(other.keys))]...)
}

func (e *effect) size() int { return keysSize(e.keys) }

func keysSize(keys []string) (size int) {
	for _, key := range keys {
		size += stringSize + len(key)
	}
	return size
}

// apply drops what a command may have made stale. It must come before the client can see the reply.
func (s *Session) apply(e effect) {
	untracked := s.Keeper.Untracked()
	for _, key := range e.keys {
		s.Cache.Drop(key)
		if untracked {
			s.Announce(key)
		}
	}

	switch e.reach {
	case commands.UndeclaredKeys:
		s.handOver()
	case commands.AnyKeys:
		s.Cache.WroteUnseen()
		s.requests.handovers = s.Cache.Handovers()
	case commands.Everything:
		s.Cache.DropAll()
	}
}

// handOver records the current reply as a hand-over: later reads, on any connection, must see all earlier writes.
func (s *Session) handOver() {
	s.Cache.HandOver()
	// The client's next commands may have been read already, and this hand-over applies to them too.
	s.requests.handovers = s.Cache.Handovers()
}
