package upstream

import (
	"context"
	"crypto/rand"
	"errors"
	"log/slog"
	"os"
	"strings"
	"sync/atomic"
	"time"

	"github.com/hotkey/hotkey/proxy/internal/commands"
)

// The wait before connecting again doubles from the first of these to the second.
const (
	firstRetry = 50 * time.Millisecond
	lastRetry  = time.Second
)

// A Tracker keeps a [Link] to one server, and holds what the proxy knows of that server.
type Tracker struct {
	name   string
	server Server
	events Events
	log    *slog.Logger

	link      atomic.Pointer[Link] // nil while there is none
	failure   atomic.Pointer[error]
	commands  atomic.Pointer[commands.Table]
	untracked atomic.Bool
	timedOut  atomic.Bool

	era           atomic.Uint64
	unknownWrites atomic.Uint64
}

// Events are what a Tracker reports.
type Events struct {
	// Written is called for each key that the server says has changed. It must not wait.
	Written func(key string)
	// Clustered is called on each connection to a server that is a node of a cluster.
	Clustered func()
}

// NewTracker returns a tracker that does nothing until Run.
func NewTracker(server Server, events Events, log *slog.Logger) *Tracker {
	t := &Tracker{name: rand.Text(), server: server, events: events, log: log.With("redis", server.Address)}
	t.commands.Store(commands.Default())
	t.failure.Store(new(errors.New("not connected yet")))
	return t
}

// Name tells this tracker from all others of its process, past and present.
func (t *Tracker) Name() string { return t.name }

// Commands returns the server's commands, as far as they are known.
func (t *Tracker) Commands() *commands.Table { return t.commands.Load() }

// Link returns the connection, or nil. Without one, no reply of this server may be cached or served.
func (t *Tracker) Link() *Link { return t.link.Load() }

// Err says why there is no link, or why the link could not watch its last key. Otherwise it returns nil.
func (t *Tracker) Err() error {
	if link := t.Link(); link != nil {
		return link.watchRefusal()
	}
	return *t.failure.Load()
}

// Untracked says whether the server was last found to have no tracking.
func (t *Tracker) Untracked() bool { return t.untracked.Load() }

// TimedOut says whether the last attempt to connect to the server got no answer at all.
func (t *Tracker) TimedOut() bool { return t.timedOut.Load() }

// Era returns a number that changes whenever all of the server's replies must be dropped.
func (t *Tracker) Era() uint64 { return t.era.Load() }

// DropAll starts a new era.
func (t *Tracker) DropAll() { t.era.Add(1) }

// UnknownWrites counts the calls of WroteUnknown.
func (t *Tracker) UnknownWrites() uint64 { return t.unknownWrites.Load() }

// WroteUnknown records that a command has run which may have changed any key. See [Link.Confirm].
func (t *Tracker) WroteUnknown() {
	t.unknownWrites.Add(1)
	if t.Untracked() {
		t.DropAll()
	}
}

// Run connects, and connects again, until ctx ends.
func (t *Tracker) Run(ctx context.Context) {
	retry := firstRetry
	warned := false
	for {
		link, err := t.connect(ctx)
		t.timedOut.Store(os.IsTimeout(err))
		if err == nil {
			began := time.Now()
			err = t.follow(ctx, link)
			warned = false
			if time.Since(began) > lastRetry {
				retry = firstRetry
			}
		}
		t.failure.Store(&err)

		if !warned && ctx.Err() == nil {
			t.log.Warn("cannot follow Redis, so its replies are only relayed", "error", err)
			warned = true
		}
		if !pause(ctx, retry) {
			return
		}
		retry = min(2*retry, lastRetry)
	}
}

// follow serves a link until it fails.
func (t *Tracker) follow(ctx context.Context, link *Link) error {
	if link.Clustered {
		t.events.Clustered()
	}
	link.Confirm(0, time.Now()) // the first ping brings the first audit, which must come before any watch
	t.link.Store(link)
	err := link.run(ctx)
	t.link.Store(nil)
	t.DropAll()
	return err
}

func (t *Tracker) connect(ctx context.Context) (*Link, error) {
	conn, err := t.server.Open(ctx)
	if err != nil {
		return nil, err
	}
	link, err := t.greet(conn)
	if err != nil {
		conn.Close()
	}
	return link, err
}

// greet learns the server's commands, and turns tracking on if it can.
func (t *Tracker) greet(conn *Conn) (*Link, error) {
	// In RESP3, invalidations come on this same connection, in order with its replies.
	hello, noTracking := conn.Ask("HELLO", "3")
	if noTracking == nil {
		_, noTracking = conn.Ask("CLIENT", "TRACKING", "ON")
	}
	if noTracking != nil && !isLasting(noTracking) {
		return nil, noTracking
	}

	list, err := conn.Ask("COMMAND")
	if err != nil {
		return nil, err
	}
	t.commands.Store(commands.Parse(list))

	// The name only helps whoever reads CLIENT LIST, so a refusal does not matter.
	if _, err := conn.Do("CLIENT", "SETNAME", "hotkey-proxy"); err != nil {
		return nil, err
	}

	link := newLink(t, conn)
	if mode := hello.Field("mode").Text; mode != "standalone" {
		reply, err := conn.Do("READONLY") // a cluster's replica would redirect PTTL
		if err != nil {
			return nil, err
		}
		link.Clustered = mode == "cluster" || !reply.Type.IsError()
	}

	if noTracking == nil {
		t.log.Info("following Redis with CLIENT TRACKING")
	} else if !t.Untracked() {
		t.log.Warn("Redis has no CLIENT TRACKING for the proxy, so writes go to other proxies through the workers, "+
			"and a write that passes no proxy is seen only after --max-age", "reason", noTracking)
	}
	t.untracked.Store(noTracking != nil)
	return link, nil
}

// isLasting says whether the server will always refuse a command, and not only for now.
func isLasting(err error) bool {
	var refusal Refusal
	if !errors.As(err, &refusal) {
		return false
	}
	code, _, _ := strings.Cut(refusal.Reply, " ")
	return code != "BUSY" && code != "LOADING" && code != "MASTERDOWN" && !IsTurnedAway(refusal.Reply)
}

// IsTurnedAway says whether an error's text is no reply to any command, but the
// last words of a server that does not take the connection.
func IsTurnedAway(text string) bool {
	return strings.HasPrefix(text, "ERR max number of clients") || strings.HasPrefix(text, "DENIED ")
}
