package upstream

import (
	"crypto/sha256"
	"time"

	"github.com/hotkey/hotkey/proxy/internal/resp"
)

const (
	askTimeoutEvery = 10 * time.Second
	// defaultKeepAlive is below the idle timeouts that are usual on hosted servers.
	defaultKeepAlive = 20 * time.Second
)

// An audit polls the settings whose changes tracking does not announce: the ACLs and the idle
// timeout. It stops polling a setting once the server refuses the command as unknown or forbidden.
type audit struct {
	users        [sha256.Size]byte
	usersAsked   time.Time
	usersRefused bool

	timeoutAsked   time.Time
	timeoutRefused bool
}

// sendAudit sends the audit's commands that are due. The caller holds l.mu.
func (l *Link) sendAudit(now time.Time) {
	a := &l.audit
	// Allow a margin, so that a tick that comes slightly early does not skip a poll.
	if !a.usersRefused && now.Sub(a.usersAsked) >= checkEvery*9/10 {
		first := a.usersAsked.IsZero()
		a.usersAsked = now
		l.ask(func(reply resp.Value) error {
			a.usersRefused = IsLasting(reply)
			users := sha256.Sum256(reply.Append(nil))
			if users != a.users && !first {
				l.dropAll() // a user may have lost the permission to read a cached reply
			}
			a.users = users
			return nil
		}, "ACL", "LIST")
	}

	if !a.timeoutRefused && now.Sub(a.timeoutAsked) >= askTimeoutEvery {
		a.timeoutAsked = now
		l.ask(func(reply resp.Value) error {
			a.timeoutRefused = IsLasting(reply)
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
