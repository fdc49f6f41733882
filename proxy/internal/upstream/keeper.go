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

// The bounds of the exponential backoff between reconnects.
const (
	firstRetry = 50 * time.Millisecond
	lastRetry  = time.Second
)

// A LinkKeeper keeps a [Link] to one server, and holds what the proxy knows of that server.
type LinkKeeper struct {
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

// Events are what a LinkKeeper reports.
type Events struct {
	// Written is called for each key that the server says has changed. It must not wait.
	Written func(key string)
	// Clustered is called on each connection to a server that may be a node of a cluster.
	Clustered func()
}

// NewLinkKeeper returns a keeper that does nothing until Run.
func NewLinkKeeper(server Server, events Events, log *slog.Logger) *LinkKeeper {
	k := &LinkKeeper{name: rand.Text(), server: server, events: events, log: log.With("redis", server.Address)}
	k.commands.Store(commands.Default())
	k.failure.Store(new(errors.New("not connected yet")))
	return k
}

// Name returns a random ID that is unique to this keeper.
func (k *LinkKeeper) Name() string { return k.name }

// Commands returns the server's commands, as far as they are known.
func (k *LinkKeeper) Commands() *commands.Table { return k.commands.Load() }

// Link returns the connection, or nil. Without one, no reply of this server may be cached or served.
func (k *LinkKeeper) Link() *Link { return k.link.Load() }

// Err says why there is no link, or why the link could not watch its last key. Otherwise it returns nil.
func (k *LinkKeeper) Err() error {
	if link := k.Link(); link != nil {
		return link.watchRefusal()
	}
	return *k.failure.Load()
}

// Untracked says whether the server was last found to have no tracking.
func (k *LinkKeeper) Untracked() bool { return k.untracked.Load() }

// TimedOut says whether the last link, or attempt to make one, ended because the server did not answer.
func (k *LinkKeeper) TimedOut() bool { return k.timedOut.Load() }

// Run connects, and connects again, until ctx ends.
func (k *LinkKeeper) Run(ctx context.Context) {
	backoff := pace.Backoff{Min: firstRetry, Max: lastRetry}
	warned := false
	for {
		link, err := k.connect(ctx)
		k.timedOut.Store(os.IsTimeout(err))
		if err == nil {
			began := time.Now()
			err = k.follow(link)
			warned = false
			if time.Since(began) > lastRetry {
				backoff.Reset()
			}
		}
		k.failure.Store(&err)

		if !warned && ctx.Err() == nil {
			k.log.Warn("cannot follow Redis, so its replies are only relayed", "error", err)
			warned = true
		}
		if pace.Sleep(ctx, backoff.Next()) != nil {
			return
		}
	}
}

// follow serves a link until it fails.
func (k *LinkKeeper) follow(link *Link) error {
	k.link.Store(link)
	defer k.link.Store(nil)
	err := link.run()
	k.timedOut.Store(errors.Is(err, os.ErrDeadlineExceeded))
	return err
}

func (k *LinkKeeper) connect(ctx context.Context) (*Link, error) {
	conn, err := k.server.Open(ctx)
	if err != nil {
		return nil, err
	}
	if conn.usesOldPassword {
		k.log.Warn("Redis refuses the new password, so the proxy uses the last good one until it restarts; check the file")
	}
	link, err := k.greet(ctx, conn)
	if err != nil {
		conn.Close()
	}
	return link, err
}

// greet learns the server's identity and commands, and turns tracking on if it can.
func (k *LinkKeeper) greet(ctx context.Context, conn *Conn) (*Link, error) {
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
	k.commands.Store(commands.Parse(list))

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
		k.events.Clustered()
	}

	if noTracking == nil {
		k.log.Info("following Redis with CLIENT TRACKING")
	} else if !k.Untracked() {
		k.log.Warn("Redis has no CLIENT TRACKING for the proxy, so writes go to other proxies through the workers, "+
			"and a write that passes no proxy is seen only after --max-age", "reason", noTracking)
	}
	k.untracked.Store(noTracking != nil)

	link := newLink(ctx, k, conn, identity)
	link.tracked = noTracking == nil
	link.clustered = hello.Field("mode").Text == "cluster"
	return link, nil
}
