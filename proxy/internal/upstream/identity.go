package upstream

import (
	"errors"
	"strings"
	"time"

	"github.com/hotkey/hotkey/proxy/internal/resp"
)

// leastLife is the minimum age of a link that Covers reconnects. Without it, a
// host name that resolves to several servers would cause constant reconnects.
const leastLife = 5 * time.Second

// An Identity says which server process a connection has reached. A name or an address
// does not: either may be moved to another server while older connections stay where they are.
type Identity struct {
	// Connected is when the connection was made.
	Connected time.Time
	// Address is the connection's remote address.
	Address string
	// RunID is the server's run_id, or empty if the connection is not allowed to run INFO.
	RunID string
}

// Same says whether two connections have reached one process, as far as that can be told.
func (i *Identity) Same(other *Identity) bool {
	if i.RunID != "" && other.RunID != "" {
		return i.RunID == other.RunID
	}
	return i.Address == other.Address
}

// RunID finds the process's ID in the reply to INFO. It returns "" if there is none.
func RunID(info resp.Value) string {
	_, rest, _ := strings.Cut(info.Text, "\nrun_id:")
	id, _, _ := strings.Cut(rest, "\r")
	return strings.Clone(id)
}

// Covers says whether the link is to the same process as another connection. If not, and the other
// connection is newer, the address has moved to another server, so Covers makes the link reconnect.
func (l *Link) Covers(other *Identity, now time.Time) bool {
	same := l.Identity.Same(other)
	if !same && other.Connected.After(l.Identity.Connected) && now.Sub(l.Identity.Connected) >= leastLife {
		l.fail(errors.New("the address now leads to another server"))
	}
	return same
}
