package link

import (
	"context"
	"errors"
	"sync/atomic"
	"time"

	"github.com/hotkey/hotkey/internal/pace"
	"github.com/hotkey/hotkey/internal/track"
	"github.com/hotkey/hotkey/proto"
)

// The bounds of the exponential backoff between attempts to connect.
const (
	minRetryWait = 50 * time.Millisecond
	maxRetryWait = 2 * time.Second
)

var errRetired = errors.New("the worker no longer serves the app")

// An Origin is the connection that a push came through.
type Origin struct {
	gone   atomic.Bool
	legacy bool // the worker has sent no welcome
}

// Gone says whether the connection has ended, or its worker has left the
// roster. Then instances that start now will not be told of its hot keys.
func (o *Origin) Gone() bool { return o != nil && o.gone.Load() }

// A peer is one address, with a goroutine that keeps it connected.
type peer struct {
	pool     *Pool
	address  string
	retryNow chan struct{}

	// Pool.mu guards the rest.
	lease     int64
	listedAt  time.Time               // when that lease was first seen
	cancel    context.CancelCauseFunc // ends the current attempt or connection
	origin    *Origin                 // set from when the tracker accepts a connection until it ends
	conn      *Conn                   // nil while it is down
	err       error                   // why it is down; nil until it has been tried
	lingering *time.Timer             // set while a replaced worker of the default group waits to be retired
}

// follow hangs up if the tracker no longer wants the connection or attempt, and
// updates Origin.Gone. The caller holds Pool.mu.
func (w *peer) follow(tracker *track.Tracker) {
	wanted := tracker.Serves(w.address)
	if w.origin != nil {
		w.origin.gone.Store(!wanted)
		wanted = tracker.Connected(w.address)
	}
	if !wanted {
		w.hangUp(track.ErrStranger)
	}
}

// hangUp ends the current attempt or connection, if any. The caller holds Pool.mu.
func (w *peer) hangUp(cause error) {
	if w.cancel != nil {
		w.cancel(cause)
	}
}

// keepConnected connects, and reconnects with backoff, for as long as the address is in the serving roster.
func (w *peer) keepConnected() {
	backoff := pace.Backoff{Min: minRetryWait, Max: maxRetryWait}
	for {
		ctx, hello, wanted := w.beginAttempt()
		if !wanted {
			return
		}
		if lasted := w.runConnection(ctx, hello); lasted > maxRetryWait {
			backoff.Reset() // it worked, so this is a new failure
		}

		wait := backoff.Next()
		select {
		case <-w.pool.ctx.Done():
		case <-w.retryNow:
		case <-time.After(pace.Between(wait/2, wait*3/2)):
		}
	}
}

// beginAttempt returns the context and hello for an attempt to connect. If the worker
// no longer serves, or the pool is closed, it removes the peer from the pool instead.
func (w *peer) beginAttempt() (ctx context.Context, hello *proto.Tracking, wanted bool) {
	p := w.pool
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.isClosed() || !p.serves(w) {
		delete(p.peers, w.address)
		if w.lingering != nil {
			w.lingering.Stop()
		}
		return nil, nil, false
	}
	ctx, w.cancel = context.WithCancelCause(p.ctx)
	hello = p.tracker.Hello(w.address, time.Now())
	hello.Instance = &p.config.Instance
	if p.config.OnPush == nil {
		hello.SendOnly = new(true)
	}
	if p.config.OnLimits != nil {
		hello.Limits = new(p.config.LimitClock().Milliseconds())
	}
	if p.config.NoValues {
		hello.Lookback = nil
	}
	return ctx, hello, true
}

// runConnection connects once, and waits until the connection or ctx ends.
// It returns how long the connection lasted, or 0 if none was made.
func (w *peer) runConnection(ctx context.Context, hello *proto.Tracking) time.Duration {
	config := w.pool.config
	origin := new(Origin)
	hooks := w.trackingHooks(origin)
	hooks.limits = config.OnLimits
	if config.OnPush != nil {
		hooks.push = func(r *proto.Record) { config.OnPush(r, origin) }
	}

	conn, err := w.pool.dial(ctx, w.address, hello, hooks)
	if err != nil {
		w.markDown(err)
		return 0
	}

	config.Log.Debug("connected to a worker", "worker", w.address)
	connected := time.Now()
	if origin.legacy && config.DropAll != nil {
		config.DropAll() // before markUp, so that no old value is left once the pool looks ready
		defer config.DropAll()
	}
	w.markUp(conn)

	select {
	case <-conn.Done():
	case <-ctx.Done():
		conn.end(context.Cause(ctx))
	}
	conn.Close()
	w.markDown(conn.Err())
	return time.Since(connected)
}

// trackingHooks passes what the worker says of itself on to the tracker.
func (w *peer) trackingHooks(origin *Origin) hooks {
	p := w.pool
	return hooks{
		welcome: func(welcome *proto.Welcome) (err error) {
			p.update(func(now time.Time) {
				err = p.tracker.Welcome(w.address, welcome, p.config.Follower.ClusterID(), now)
				if err == nil {
					origin.legacy = welcome == nil
					w.origin = origin
				}
			})
			return err
		},
		progress: func(number uint64) {
			p.update(func(time.Time) { p.tracker.Progress(w.address, number) })
		},
		pong: func(pinged time.Time, status *proto.Status) {
			followsEtcd := p.followsEtcd()
			p.update(func(now time.Time) { p.tracker.Pong(w.address, pinged, status, followsEtcd, now) })
		},
		goodbye: func(roster *proto.Roster) {
			p.update(func(now time.Time) { p.tracker.Relayed(w.address, roster, now) })
		},
	}
}

func (w *peer) markUp(conn *Conn) {
	w.pool.mu.Lock()
	defer w.pool.mu.Unlock()
	w.conn = conn
	w.err = nil
	w.pool.publishRoutes()
}

func (w *peer) markDown(err error) {
	p := w.pool
	goodbye := errors.Is(err, errGoodbye)
	var warn bool
	p.update(func(now time.Time) {
		w.hangUp(err) // releases the attempt's context
		if w.origin != nil {
			w.origin.gone.Store(true)
			w.origin = nil
			p.tracker.Disconnected(w.address, goodbye, now)
		}

		newCause := w.err == nil || w.err.Error() != err.Error()
		warn = newCause && p.serves(w) && !p.isClosed() && !goodbye
		w.conn = nil
		w.err = err
		p.publishRoutes()
	})

	if warn {
		p.config.Log.Warn("no connection to a worker; trying on", "worker", w.address, "error", err)
	}
}
