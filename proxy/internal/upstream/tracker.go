package upstream

import (
	"context"
	"crypto/rand"
	"errors"
	"log/slog"
	"os"
	"sync/atomic"
	"time"

	"github.com/hotkey/hotkey/internal/pace"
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
}

// Events are what a Tracker reports.
type Events struct {
	// Written is called for each key that the server says has changed. It must not wait.
	Written func(key string)
	// Clustered is called on each connection to a server that may be a node of a cluster.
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

// TimedOut says whether the last link, or attempt to make one, ended because the server did not answer.
func (t *Tracker) TimedOut() bool { return t.timedOut.Load() }

// Run connects, and connects again, until ctx ends.
func (t *Tracker) Run(ctx context.Context) {
	backoff := pace.Backoff{Min: firstRetry, Max: lastRetry}
	warned := false
	for {
		link, err := t.connect(ctx)
		t.timedOut.Store(os.IsTimeout(err))
		if err == nil {
			began := time.Now()
			err = t.follow(link)
			warned = false
			if time.Since(began) > lastRetry {
				backoff.Reset()
			}
		}
		t.failure.Store(&err)

		if !warned && ctx.Err() == nil {
			t.log.Warn("cannot follow Redis, so its replies are only relayed", "error", err)
			warned = true
		}
		if pace.Sleep(ctx, backoff.Next()) != nil {
			return
		}
	}
}

// follow serves a link until it fails.
func (t *Tracker) follow(link *Link) error {
	t.link.Store(link)
	defer t.link.Store(nil)
	err := link.run()
	t.timedOut.Store(errors.Is(err, os.ErrDeadlineExceeded))
	return err
}

func (t *Tracker) connect(ctx context.Context) (*Link, error) {
	conn, err := t.server.Open(ctx)
	if err != nil {
		return nil, err
	}
	if conn.usesOldPassword {
		t.log.Warn("Redis refuses the new password, so the proxy uses the last good one until it restarts; check the file")
	}
	link, err := t.greet(ctx, conn)
	if err != nil {
		conn.Close()
	}
	return link, err
}

// greet learns the server's identity and commands, and turns tracking on if it can.
func (t *Tracker) greet(ctx context.Context, conn *Conn) (*Link, error) {
	identity := Identity{Connected: time.Now(), Address: conn.RemoteAddr().String()}

	// In RESP3, invalidations come on this same connection, in order with its replies.
	hello, noTracking := conn.Ask("HELLO", "3")
	if noTracking == nil {
		_, noTracking = conn.Ask("CLIENT", "TRACKING", "ON")
	}
	if noTracking != nil && !mayDoWithout(noTracking) {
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

	info, err := conn.Ask("INFO", "server")
	if err != nil && !mayDoWithout(err) {
		return nil, err
	}
	identity.RunID = RunID(info)

	if hello.Field("mode").Text != "standalone" {
		t.events.Clustered()
	}

	if noTracking == nil {
		t.log.Info("following Redis with CLIENT TRACKING")
	} else if !t.Untracked() {
		t.log.Warn("Redis has no CLIENT TRACKING for the proxy, so writes go to other proxies through the workers, "+
			"and a write that passes no proxy is seen only after --max-age", "reason", noTracking)
	}
	t.untracked.Store(noTracking != nil)

	link := newLink(ctx, t, conn, identity)
	link.tracked = noTracking == nil
	link.clustered = hello.Field("mode").Text == "cluster"
	return link, nil
}
