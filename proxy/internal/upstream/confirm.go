package upstream

import "github.com/hotkey/hotkey/proxy/internal/resp"

// A server runs one command at a time, and queues an invalidation as soon as a key changes.
// So the reply to any command on the link comes after the invalidations of all earlier writes:
//
//	holder     SET k ──▶ DEL lock
//	link          └─ invalidate k ─ ─ ─ ─ ─ ─ ─ ─ ─ ─ ─ ─ ─ ─ ─ ─ ▶ k is dropped
//	client A                   SET lock NX ──▶ OK, hand-over 7
//	link                                          PTTL k ─────────────▶ confirms 7
//	client B                                    GET k waits ─ ─ ─ ─ ─ ─ ─ ▶ finds nothing old
//
// So a lock or a script invalidates only the keys that were written, and not the whole cache. The
// command names a key, because a server that has lost its slots to another still answers PING.

// A confirmation is one such command, which all reads that need it share.
type confirmation struct {
	handovers uint64 // the highest hand-over number that a read asked to confirm before this was sent
	key       Key
	done      chan struct{}
}

// Confirmed says whether the link has delivered the invalidations of all writes before a hand-over.
func (l *Link) Confirmed(handover uint64) bool { return l.confirmed.Load() >= handover }

// Confirm asks for those invalidations, for a read of key. It returns a channel that
// is closed once Confirmed is worth asking again, or nil if the link has failed.
func (l *Link) Confirm(handover uint64, key Key) <-chan struct{} {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.closed {
		return nil
	}
	if l.confirming != nil && l.confirming.handovers >= handover {
		return l.confirming.done
	}

	if l.confirmNext == nil {
		l.confirmNext = &confirmation{key: key, done: make(chan struct{})}
	}
	next := l.confirmNext
	next.handovers = max(next.handovers, handover)
	if l.confirming == nil {
		l.sendConfirmation()
	}
	return next.done
}

// sendConfirmation is called with l.mu held, when no other is under way.
func (l *Link) sendConfirmation() {
	c := l.confirmNext
	l.confirming, l.confirmNext = c, nil

	l.enter(c.key)
	l.ask(func(reply resp.Value) error {
		if reply.Type == resp.Integer {
			l.confirmed.Store(max(c.handovers, l.confirmed.Load()))
		} else {
			l.dropAll() // the server refuses reads, so its invalidations may be incomplete
		}
		close(c.done)
		l.confirming = nil

		switch {
		case l.confirmNext == nil:
		case l.closed:
			close(l.confirmNext.done)
		default:
			l.sendConfirmation()
		}
		return nil
	}, "PTTL", c.key.Name)
}
