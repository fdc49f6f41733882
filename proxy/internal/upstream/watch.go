package upstream

import (
	"strconv"
	"sync/atomic"
	"time"

	"github.com/hotkey/hotkey/proxy/internal/resp"
)

// A key that is served from memory is touched on the server once a second. That keeps the server from
// evicting it as unused. It also shows that the link is alive, and that the server would still answer the
// read: a node that has lost its cluster, its master or the key's slot refuses, though it announces nothing.
const (
	// TrustFor is how long a reply may be served after the server last accepted a read of its key.
	TrustFor = 2 * time.Second
	// TouchAfter is how long after the last TOUCH a read sends the next. The read does not wait for the reply.
	TouchAfter = time.Second
	// retryTouchAfter is the backoff after the server refuses TOUCH as unknown or forbidden.
	retryTouchAfter = time.Minute
)

// A Key is a key as one client sees it.
type Key struct {
	Name     string
	DB       int
	ReadOnly bool // the client has sent READONLY, so a cluster's replica answers it
}

// A Watch is a PTTL sent on the link, which makes the server track the key and
// report its next change. It has nothing to do with Redis's WATCH command.
type Watch struct {
	Link *Link
	Key  Key
	// Asked is when the PTTL was queued, so before the server ran it.
	Asked time.Time
	// Done is closed once Watched and Expires are set.
	Done chan struct{}

	// Watched is false if the server refused, or the link failed.
	Watched bool
	// Expires is a lower bound on when the key expires. It is zero if the key does not expire.
	Expires time.Time

	era     uint64
	missing atomic.Bool
	refused atomic.Bool // the server has refused a TOUCH, as it would a read
	// When the last TOUCH was sent, and when the last successful TOUCH was sent, as Durations since Asked.
	touched, accepted atomic.Int64
}

// Watch sends a PTTL for key. It returns nil if the link is closed, or has too many unanswered commands.
func (l *Link) Watch(key Key) *Watch {
	l.mu.Lock()
	defer l.mu.Unlock()
	if !l.hasRoom() {
		return nil
	}

	w := &Watch{Link: l, Key: key, Asked: time.Now(), Done: make(chan struct{}), era: l.era.Load()}
	w.accepted.Store(int64(-TrustFor))
	l.enter(key)
	l.ask(func(reply resp.Value) error {
		const noSuchKey = -2
		w.Watched = reply.Type == resp.Integer
		w.missing.Store(reply.Int() == noSuchKey)
		if left := reply.Int(); w.Watched && left >= 0 {
			// The server's clock has whole milliseconds, so up to one less may be left.
			const longest = 24 * time.Hour / time.Millisecond
			w.Expires = w.Asked.Add(min(time.Duration(left)-1, longest) * time.Millisecond)
		}
		l.noteWatch(reply)
		close(w.Done)
		return nil
	}, "PTTL", key.Name)
	return w
}

// enter sends SELECT and READONLY as needed for the link to see key as its client does. The caller holds l.mu.
func (l *Link) enter(key Key) {
	if key.DB != l.db {
		l.db = key.DB
		l.ask(expectSuccess("SELECT"), "SELECT", strconv.Itoa(key.DB))
	}
	// The link is never taken out of this state, as the proxy's user need not have READWRITE.
	if key.ReadOnly && !l.readOnly.Swap(true) {
		l.ask(ignore, "READONLY") // if this is refused, the next command is redirected
	}
}

// noteWatch records and logs a permanent refusal of PTTL. It ignores transient errors, such as redirections.
func (l *Link) noteWatch(reply resp.Value) {
	if !IsLasting(reply) {
		l.refusal = nil
		return
	}
	l.refusal = Refusal{Command: "PTTL", Reply: reply.Text}
	if time.Since(l.warned) > time.Minute {
		l.warned = time.Now()
		l.log.Warn("a hot key cannot be cached; let the proxy's user run PTTL on all keys", "error", l.refusal)
	}
}

func (l *Link) watchRefusal() error {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.refusal
}

// Holds says whether the server would still tell of the key's next change.
func (w *Watch) Holds() bool { return w.era == w.Link.era.Load() && !w.refused.Load() }

// Confirmable says whether a confirmation, which may name another key, proves that this watch's key is unchanged.
func (w *Watch) Confirmable() bool {
	// When a slot moves, its old node invalidates the keys that leave, but not watched keys that did not exist.
	mayMoveUnseen := w.Link.clustered && w.missing.Load()
	return w.Link.tracked && !mayMoveUnseen && w.refusedAlike()
}

// refusedAlike says whether the server would refuse the link whenever it refuses the watch's client.
// Once the link has sent READONLY, a master that has turned replica still answers it, but redirects other clients.
func (w *Watch) refusedAlike() bool { return w.Key.ReadOnly || !w.Link.readOnly.Load() }

// Accepted says whether the server has accepted a TOUCH of the key within TrustFor.
func (w *Watch) Accepted(now time.Time) bool {
	return now.Sub(w.Asked)-time.Duration(w.accepted.Load()) < TrustFor
}

// Touch sends a TOUCH if one is due. It does not wait.
func (w *Watch) Touch(now time.Time) {
	age := now.Sub(w.Asked)
	last := w.touched.Load()
	if age-time.Duration(last) < TouchAfter || !w.touched.CompareAndSwap(last, int64(age)) {
		return
	}

	l := w.Link
	l.mu.Lock()
	defer l.mu.Unlock()
	if !l.hasRoom() || !w.refusedAlike() || now.Before(l.noTouchUntil) {
		return
	}

	l.lastTouch = now
	l.sendAudit(now)
	l.enter(w.Key)
	l.ask(func(reply resp.Value) error {
		switch {
		case reply.Type == resp.Integer:
			w.accepted.Store(int64(age))
		case IsLasting(reply):
			l.noteTouchRefused(reply)
		default:
			w.refused.Store(true)
		}
		return nil
	}, "TOUCH", w.Key.Name)
}

func (l *Link) noteTouchRefused(reply resp.Value) {
	if l.noTouchUntil.IsZero() {
		l.log.Warn("hot keys are read again every 2 s; to spare Redis that, let the proxy's user run TOUCH",
			"error", Refusal{Command: "TOUCH", Reply: reply.Text})
	}
	l.noTouchUntil = time.Now().Add(retryTouchAfter)
}
