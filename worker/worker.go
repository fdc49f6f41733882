// Package worker finds an app's hot keys and tells all its instances.
//
// # The path of a report
//
// accept gives each connection to an event loop. The loop reads its frames in
// place (read.go), matches each report to a rule (reports.go), and counts it in
// the app's detect.Counter. A key that turns hot goes to the app's
// broadcast.Broadcaster, which encodes one batch at most every 10 ms and hands
// it to every loop. Each loop writes it to its members of the app (send.go).
// Settings come from etcd (follow.go), which is never on that path.
//
// # The order of locks
//
// A goroutine that holds one of these takes only those further down:
//
//	apps.mu, or an app's floorCache or limiter
//	an app's Broadcaster, or a shard of its Counter
//	loop.mu, the console's Feeder, the refusals, the detect.Arena,
//	or an app's hit counts or rank.Table
//
// A shard that needs memory tries another's lock, but never waits for it.
// A conn has no lock, because only its loop touches it.
package worker

import (
	"context"
	"errors"
	"log/slog"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hotkey/hotkey/internal/detect"
	"github.com/hotkey/hotkey/internal/logs"
	"github.com/hotkey/hotkey/internal/registry"
	"github.com/hotkey/hotkey/internal/serve"
	"github.com/hotkey/hotkey/internal/track"
	"github.com/hotkey/hotkey/worker/internal/broadcast"
	"github.com/hotkey/hotkey/worker/internal/consolefeed"
	"github.com/hotkey/hotkey/worker/internal/rank"
)

// A Worker serves clients until its Run ends.
type Worker struct {
	config     Config
	log        *slog.Logger
	id         int64 // see track.NewWorkerID
	address    string
	started    time.Time
	registry   *registry.Registry
	follower   *registry.Follower
	listener   *serve.Listener
	http       *serve.Listener // nil if there is none
	arena      *detect.Arena
	pushMemory *broadcast.Memory
	apps       *apps
	loops      []*loop
	feeder     *consolefeed.Feeder

	maxConnections int // Config.MaxConnections, or less if descriptors are few

	loaded chan struct{} // closed once etcd has been read and is being watched
	ready  chan struct{} // closed once clients can find the worker

	registered   atomic.Bool
	renewed      atomic.Int64 // when the listing last was; 0 if never
	leaving      atomic.Bool
	sealed       atomic.Bool // see drain.go
	logHotKeys   atomic.Bool
	connections  atomic.Int64
	refusals     refusals
	closed       [numReasons]atomic.Uint64
	acceptErrors atomic.Uint64
}

// New checks the configuration and binds the ports. It does not wait for etcd.
// Call Run next: it releases what New has taken.
func New(config Config) (w *Worker, err error) {
	if err := config.complete(); err != nil {
		return nil, err
	}
	w = &Worker{
		config:     config,
		log:        logs.Limit(config.Logger),
		id:         track.NewWorkerID(),
		started:    rank.StartOfTick(time.Now()),
		pushMemory: broadcast.NewMemory(config.MaxHotMemory),
		loaded:     make(chan struct{}),
		ready:      make(chan struct{}),
	}
	if err := w.open(); err != nil {
		return nil, errors.Join(err, w.release())
	}
	w.maxConnections = w.fitConnections()
	w.feeder = consolefeed.New(w.log, w.address, w.rank)
	w.apps = newApps(w)
	w.follower = &registry.Follower{
		Sources:    w.sources(),
		Apply:      w.apply,
		WantPast:   true,
		OnWatching: sync.OnceFunc(func() { close(w.loaded) }),
		Log:        w.log,
	}
	for i := range config.Loops {
		w.loops = append(w.loops, newLoop(w, i))
	}
	return w, nil
}

// open takes what release gives back: the etcd client, the ports and the counters' memory.
func (w *Worker) open() (err error) {
	c := &w.config
	refused := func(peer net.Addr) { w.noteClosed(notAllowed, peer, "") }
	if w.registry, err = registry.OpenWithPassword(c.Etcd, c.GetEtcdPassword, w.log); err != nil {
		return err
	}
	if w.listener, err = serve.Listen("--listen", c.Listen, c.Allow, refused); err != nil {
		return err
	}
	if c.HTTP != "" {
		if w.http, err = serve.Listen("--http", c.HTTP, c.Allow, refused); err != nil {
			return err
		}
	}
	if w.address, err = serve.Advertise(c.Advertise, w.listener.Addr(), c.Etcd.Endpoints); err != nil {
		return err
	}
	w.arena, err = detect.NewArena(c.MaxMemory, c.Loops)
	return err
}

func (w *Worker) release() error {
	if w.registry != nil {
		w.registry.Close()
	}
	for _, l := range []*serve.Listener{w.listener, w.http} {
		if l != nil {
			_ = l.Close() // Run may have closed it
		}
	}
	if w.arena != nil {
		return w.arena.Close()
	}
	return nil
}

// Address returns the address that the worker advertises.
func (w *Worker) Address() string { return w.address }

// HTTPAddress returns the address of the HTTP port, or "".
func (w *Worker) HTTPAddress() string {
	if w.http == nil {
		return ""
	}
	return w.http.Addr().String()
}

// Ready is closed once the worker has read its rules and registered.
func (w *Worker) Ready() <-chan struct{} { return w.ready }

// now is the time since the start. Windows and timeouts use it, as the wall clock may jump.
func (w *Worker) now() time.Duration { return time.Since(w.started) }

// Run serves until ctx ends. Then it leaves etcd, serves on while clients
// move, sends what is pending, and returns when all its goroutines have.
func (w *Worker) Run(ctx context.Context) (err error) {
	var running sync.WaitGroup
	background, stop := context.WithCancel(context.Background())
	defer func() {
		for _, l := range w.loops {
			err = errors.Join(err, l.stop())
		}
		stop()
		running.Wait()
		err = errors.Join(err, w.release())
	}()
	for _, l := range w.loops {
		if err := l.start(); err != nil {
			return err
		}
	}

	w.log.Info("worker started",
		"address", w.address, "http", w.HTTPAddress(), "group", w.config.Group, "loops", len(w.loops))
	running.Go(func() { w.follower.Run(background, w.registry) })
	running.Go(func() { w.feeder.Run(background) })
	running.Go(func() { w.runUpkeep(background) })
	if w.http != nil {
		running.Go(func() { serve.HTTP(background, w.http, nil, w.handler(), w.log) })
	}

	// Until etcd has been read, no one knows which apps need a token.
	select {
	case <-w.loaded:
	case <-ctx.Done():
		return nil
	}
	var accepting sync.WaitGroup
	accepting.Go(w.accept)
	context.AfterFunc(ctx, func() { w.leaving.Store(true) })

	// The statistics come before the listing. Readers take a listed worker
	// without them for one of JD's, whose clients cannot be counted.
	published := make(chan struct{})
	running.Go(func() { w.publish(background, sync.OnceFunc(func() { close(published) })) })
	select {
	case <-published:
	case <-ctx.Done():
	}
	w.advertise(ctx)

	w.drain()
	_ = w.listener.Close()
	accepting.Wait()
	w.seal()
	w.sayGoodbye()
	w.log.Info("worker stopped", "address", w.address)
	return nil
}

// advertise keeps the worker listed in etcd, and returns once ctx has ended and it has left.
func (w *Worker) advertise(ctx context.Context) {
	becomeReady := sync.OnceFunc(func() { close(w.ready) })
	key := registry.Workers.Key(w.config.Group, w.address)
	w.registry.Advertise(ctx, key, w.address, w.id, w.log, func(listed bool) {
		if ctx.Err() != nil {
			w.leaving.Store(true) // No pong may say that the worker is listed once it is not.
		}
		w.registered.Store(listed)
		if listed {
			w.renewed.Store(int64(w.now()))
			becomeReady()
		}
	})
}
