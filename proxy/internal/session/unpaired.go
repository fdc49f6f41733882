package session

import (
	"time"

	"github.com/hotkey/hotkey/proxy/internal/commands"
)

// writeTakes is how long an unpaired write is assumed to be unanswered. Until then
// every reply drops or holds back cached replies, so the time must be bounded.
const writeTakes = 2 * time.Second

// After SUBSCRIBE, MONITOR or CLIENT REPLY, a command may have no reply or many, and replies come
// unasked. From then on the session only relays. Its writes must still drop the cached replies that
// they make stale, so anything from Redis, except a push, is treated as the reply to all recent writes.
type unpaired struct {
	wrote   time.Time // when it last sent a write
	flushed time.Time // when it last sent a command that changes everything
	recent  effect    // of the commands relayed since Redis last sent anything

	topologies  int // topology replies still expected, whose addresses must be rewritten
	replicating bool
}

func (u *unpaired) add(e effect) {
	if e.reach != commands.Nothing {
		u.wrote = time.Now()
	}
	if e.reach == commands.Everything {
		u.flushed = time.Now()
	}
	u.recent.add(e)
}

// stopPairing queues no more commands. Those in the queue still get their replies.
func (s *Session) stopPairing() *unpaired {
	if s.unpaired == nil {
		s.unpaired = new(unpaired)
		s.Counts.Unpaired.Add(1)
	}
	return s.unpaired
}

// stopPairingNow is for a reply which shows that even the queue cannot be trusted.
//
// The queue holds no cached reply then, as none is queued behind a command that could cause this.
func (s *Session) stopPairingNow() {
	u := s.stopPairing()
	for _, p := range s.queue.all() {
		if p.change.kind == commands.Topology {
			u.topologies++
		}
	}
	outstanding := s.takeOutstanding()
	u.recent = effect{}
	u.add(outstanding)
}

func (s *Session) expectUnpaired(p pending) {
	u := s.unpaired
	if p.fill != nil {
		p.fill.Abandon()
	}
	switch p.change.kind {
	case commands.Topology:
		u.topologies++
	case commands.Replicate:
		u.replicating = true
	}

	u.add(p.effect)
	s.apply(p.effect) // there may never be a reply
}

// applyUnpaired drops what recent writes may have made stale. Call it before the
// client can see anything that Redis has sent.
func (s *Session) applyUnpaired(onlyPushes bool) {
	u := s.unpaired
	s.handOver() // any of it may be a message, or the reply to a lock
	if onlyPushes {
		return
	}

	if s.queue.empty() {
		u.add(s.state.transaction) // its EXEC will not be recognised
		s.state.transaction = effect{}
	}

	e := u.recent
	u.recent = effect{}
	if time.Since(u.flushed) < writeTakes {
		e.reach = commands.Everything
	} else if time.Since(u.wrote) < writeTakes {
		e.reach = max(e.reach, commands.AnyKeys) // the keys of earlier writes have been forgotten
	}
	s.apply(e)
}
