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

// The wait between attempts to connect doubles from minRetryWait to maxRetryWait.
const (
	minRetryWait = 50 * time.Millisecond
	maxRetryWait = 2 * time.Second
)

var errRetired = errors.New("the worker no longer serves the app")

// An Origin is the connection that a push came through.
type Origin struct{ gone atomic.Bool }

// Gone says whether the connection has ended, or its worker has left the
// roster. Then instances that start now will not be told of its hot keys.
func (o *Origin) Gone() bool { return o != nil && o.gone.Load() }

// A peer is one address, with a goroutine that keeps it connected.
type peer struct {
	pool     *Pool
	address  string
	retryNow chan struct{}

	// Pool.mu guards the rest.
	cancel    context.CancelCauseFunc // ends the current attempt or connection
	origin    *Origin                 // set from when the tracker accepts a connection until it ends
	conn      *Conn                   // nil while it is down
	err       error                   // why it is down; nil until it has been tried
	lingering *time.Timer             // set while a shared worker waits to be retired
}

// follow acts on what the tracker now thinks of the address. The caller holds Pool.mu.
func (w *peer) follow(tracker *track.Tracker) {
	if w.origin != nil {
		w.origin.gone.Store(!w.pool.serves(w))
	}
	if !tracker.Wants(w.address) {
		w.hangUp(track.ErrStranger)
	}
}

// hangUp ends the current attempt or connection, if any. The caller holds Pool.mu.
func (w *peer) hangUp(cause error) {
	if w.cancel != nil {
		w.cancel(cause)
	}
}

// keepConnected connects again and again, for as long as the tracker wants the address.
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

// beginAttempt prepares a connection, or else takes the peer out of its pool.
func (w *peer) beginAttempt() (ctx context.Context, hello *proto.Tracking, wanted bool) {
	p := w.pool
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.isClosed() || !p.tracker.Wants(w.address) {
		delete(p.peers, w.address)
		if w.lingering != nil {
			w.lingering.Stop()
		}
		return nil, nil, false
	}
	ctx, w.cancel = context.WithCancelCause(p.ctx)
	hello = p.tracker.Hello(w.address, time.Now())
	hello.Instance = &p.config.Instance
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
	legacy := false
	hooks := w.trackingHooks()
	hooks.push = func(r *proto.Record) { config.OnPush(r, origin) }
	hooks.welcome = func(welcome *proto.Welcome) (err error) {
		legacy, err = w.admit(welcome, origin)
		return err
	}

	conn, err := w.pool.dial(ctx, w.address, hello, hooks)
	if err != nil {
		w.markDown(err)
		return 0
	}

	config.Log.Debug("connected to a worker", "worker", w.address)
	connected := time.Now()
	if legacy {
		config.DropAll() // first, so that it is over by the time that the pool looks ready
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
func (w *peer) trackingHooks() hooks {
	p := w.pool
	return hooks{
		progress: func(number uint64) {
			p.update(func(time.Time) { p.tracker.Progress(w.address, number) })
		},
		pong: func(pinged time.Time, status *proto.Status) (confirms bool) {
			etcd := p.etcd()
			p.update(func(now time.Time) {
				p.tracker.Pong(w.address, pinged, status, now)
				confirms = p.tracker.Confirms(w.address, etcd)
			})
			return confirms
		},
		goodbye: func() {
			p.update(func(now time.Time) { p.tracker.Goodbye(w.address, now) })
		},
	}
}

// admit lets the tracker judge the worker's first answer.
func (w *peer) admit(welcome *proto.Welcome, origin *Origin) (legacy bool, err error) {
	p := w.pool
	etcd := p.etcd()
	p.update(func(now time.Time) {
		legacy, err = p.tracker.Connected(w.address, welcome, etcd, now)
		if err == nil {
			w.origin = origin
		}
	})
	return legacy, err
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
	var dropAll, warn bool
	p.update(func(now time.Time) {
		w.hangUp(err) // releases the attempt's context
		if w.origin != nil {
			w.origin.gone.Store(true)
			w.origin = nil
			dropAll = p.tracker.Disconnected(w.address, now)
		}

		newCause := w.err == nil || w.err.Error() != err.Error()
		warn = newCause && p.serves(w) && !p.isClosed() && !errors.Is(err, errGoodbye)
		w.conn = nil
		w.err = err
		p.publishRoutes()
	})

	if dropAll {
		p.config.DropAll()
	}
	if warn {
		p.config.Log.Warn("no connection to a worker; trying on", "worker", w.address, "error", err)
	}
}
