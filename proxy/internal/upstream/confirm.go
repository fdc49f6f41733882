package upstream

import (
	"crypto/sha256"
	"time"

	"github.com/hotkey/hotkey/proxy/internal/resp"
)

// A server runs one command at a time, and queues an invalidation as soon as a key
// changes. So the reply to a ping comes after the invalidations of all earlier writes:
//
//	client A   EVAL ──▶ writes k ──▶ reply
//	link                    └─ invalidate k ─ ─ ─ ─ ─ ─ ▶ k is dropped
//	link                                   PING ─────────────▶ PONG
//	client B                             GET k waits ─ ─ ─ ─ ─ ─ ─ ▶ finds nothing old
//
// That lets a script cost the cache only the keys that it did write. It also bounds
// what a link that has died without a word can hide: no ping, no reply from memory.
const (
	// trustFor is how long after a ping was sent its reply vouches for the cache.
	trustFor = 2 * time.Second
	// renewAfter is when a read sends the next ping, without waiting for it.
	renewAfter = time.Second

	askTimeoutEvery = 10 * time.Second
	// defaultKeepAlive is below the idle timeouts that are usual on hosted servers.
	defaultKeepAlive = 20 * time.Second
)

type ping struct {
	sent          time.Time
	unknownWrites uint64 // the tracker's count before it was sent
	done          chan struct{}
}

func newPing() *ping { return &ping{done: make(chan struct{})} }

// Confirmed is the quick part of Confirm. It sends nothing, and says no if a ping is due.
func (l *Link) Confirmed(unknownWrites uint64, now time.Time) bool {
	return l.confirmed.Load().covers(unknownWrites, now, renewAfter)
}

// Confirm says whether all invalidations are in, for a read that arrived at now, when the
// tracker's UnknownWrites was as given. If not, wait is closed when it is worth asking again,
// and is nil if the link has failed.
func (l *Link) Confirm(unknownWrites uint64, now time.Time) (confirmed bool, wait <-chan struct{}) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.closed {
		return false, nil
	}
	if l.pinging == nil && !l.Confirmed(unknownWrites, now) {
		l.sendPing(newPing())
	}

	switch {
	case l.confirmed.Load().covers(unknownWrites, now, trustFor):
		return true, nil
	case l.pinging.covers(unknownWrites, now, trustFor):
		return false, l.pinging.done
	case l.nextPing == nil:
		l.nextPing = newPing()
	}
	return false, l.nextPing.done
}

func (p *ping) covers(unknownWrites uint64, now time.Time, maxAge time.Duration) bool {
	return p.unknownWrites >= unknownWrites && now.Sub(p.sent) < maxAge
}

// sendPing is called with l.mu held, when no other ping is under way.
func (l *Link) sendPing(p *ping) {
	p.sent = time.Now()
	p.unknownWrites = l.tracker.UnknownWrites()
	l.pinging = p
	l.sendAudit(p.sent)

	l.ask(func(reply resp.Value) error {
		// A server that cannot save refuses PING as it does writes, but still serves reads.
		answered := reply.Type == resp.Status || reply.ErrorCode() == "MISCONF"
		if answered {
			l.confirmed.Store(p)
		}
		close(p.done)

		next := l.nextPing
		l.pinging, l.nextPing = nil, nil
		if next != nil && answered {
			l.sendPing(next)
		} else if next != nil {
			close(next.done)
		}

		if !answered {
			return Refusal{Command: "PING", Reply: reply.Text}
		}
		return nil
	}, "PING")
}

// An audit reads the settings whose changes tracking does not announce.
// Each is asked for only until the server has refused it once.
type audit struct {
	users        [sha256.Size]byte
	usersAsked   time.Time
	usersRefused bool

	timeoutAsked   time.Time
	timeoutRefused bool
}

func (l *Link) sendAudit(now time.Time) {
	a := &l.audit
	if !a.usersRefused && now.Sub(a.usersAsked) >= renewAfter {
		a.usersAsked = now
		l.ask(func(reply resp.Value) error {
			a.usersRefused = reply.Type.IsError()
			if users := sha256.Sum256(reply.Append(nil)); users != a.users {
				a.users = users
				l.tracker.DropAll() // someone may have lost the right to a reply
			}
			return nil
		}, "ACL", "LIST")
	}

	if !a.timeoutRefused && now.Sub(a.timeoutAsked) >= askTimeoutEvery {
		a.timeoutAsked = now
		l.ask(func(reply resp.Value) error {
			a.timeoutRefused = reply.Type.IsError()
			seconds := reply.Field("timeout").Int()
			l.idleTimeout.Store(int64(time.Duration(seconds) * time.Second))
			return nil
		}, "CONFIG", "GET", "timeout")
	}
}

// KeepAlive returns how long a connection may send nothing, with no risk that the server closes it as idle.
func (l *Link) KeepAlive() time.Duration {
	if timeout := time.Duration(l.idleTimeout.Load()); timeout > 0 {
		return min(timeout/2, defaultKeepAlive)
	}
	return defaultKeepAlive
}
