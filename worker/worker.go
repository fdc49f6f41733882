// Package worker finds an app's hot keys and tells all its instances.
//
// Connections are spread over event loops. A loop reads reports in place and
// counts them in the app's detector. A key that turns hot goes to the app's
// group, which encodes one batch at most every 10 ms and hands it to each loop
// to write. Rules come from etcd, which is never on that path.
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
)

// A Worker serves clients until its Run ends.
type Worker struct {
	config   Config
	log      *slog.Logger
	address  string
	started  time.Time
	registry *registry.Registry
	follower *registry.Follower
	listener *serve.Listener
	http     *serve.Listener // nil if there is none
	arena    *detect.Arena
	apps     *apps
	loops    []*loop
	feed     *feeder

	loaded chan struct{} // closed once etcd has been read
	ready  chan struct{} // closed once clients can find the worker

	registered, leaving, logHotKeys atomic.Bool
	connections                     atomic.Int64
	closed                          [reasons]atomic.Uint64
	acceptErrors                    atomic.Uint64
}

// New checks the configuration and binds the ports. It does not wait for etcd.
// Call Run next: it releases what New has taken.
func New(config Config) (w *Worker, err error) {
	if err := config.complete(); err != nil {
		return nil, err
	}
	w = &Worker{
		config: config, log: logs.Limit(config.Logger), started: time.Now(),
		loaded: make(chan struct{}), ready: make(chan struct{}),
	}
	if err := w.open(); err != nil {
		return nil, errors.Join(err, w.release())
	}
	w.feed = newFeeder(w.log)
	w.apps = newApps(w)
	w.follower = &registry.Follower{Sources: w.sources(), Apply: w.apply, Log: w.log}
	for i := range config.Loops {
		w.loops = append(w.loops, newLoop(w, i))
	}
	return w, nil
}

func (w *Worker) open() (err error) {
	c := &w.config
	refused := func(peer net.Addr) { w.noteClosed(notAllowed, peer, "") }
	if w.registry, err = registry.Open(c.Etcd); err != nil {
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
	w.log.Info("worker started", "address", w.address, "http", w.HTTPAddress(), "group", w.config.Group, "loops", len(w.loops))
	running.Go(func() { w.follower.Run(background, w.registry) })
	running.Go(func() { w.feed.run(background) })
	running.Go(func() { w.keepHouse(background) })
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
	running.Go(func() { w.publish(background) })

	announce := sync.OnceFunc(func() { close(w.ready) })
	context.AfterFunc(ctx, func() { w.leaving.Store(true) })
	w.registry.Advertise(ctx, registry.Workers.Key(w.config.Group, w.address), w.address, w.log, func(listed bool) {
		if w.registered.Store(listed); listed {
			announce()
		}
	})
	w.drain()
	_ = w.listener.Close()
	accepting.Wait()
	w.log.Info("worker stopped", "address", w.address)
	return nil
}

// drain waits until reports have stopped coming, and then for the last pushes to leave.
func (w *Worker) drain() {
	const (
		poll  = 20 * time.Millisecond
		quiet = 750 * time.Millisecond // longer than a Java client's pause between reports
	)
	deadline := time.Now().Add(w.config.DrainTimeout)
	for seen, since := uint64(0), time.Now(); w.connections.Load() > 0 && time.Since(since) < quiet && time.Now().Before(deadline); time.Sleep(poll) {
		if n := w.total(func(l *loop) uint64 { return l.reports.Load() }); n != seen {
			seen, since = n, time.Now()
		}
	}
	for deadline = time.Now().Add(time.Second); time.Now().Before(deadline); time.Sleep(poll) {
		if w.apps.allSent() && w.total(func(l *loop) uint64 { return l.behind.Load() }) == 0 {
			return
		}
	}
}

func (w *Worker) total(of func(*loop) uint64) (sum uint64) {
	for _, l := range w.loops {
		sum += of(l)
	}
	return sum
}

// keepHouse does all that is due to the passing of time.
func (w *Worker) keepHouse(ctx context.Context) {
	ticker := time.NewTicker(250 * time.Millisecond)
	defer ticker.Stop()
	warned := false
	for n := 0; ; n++ {
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
		}
		w.inspectLoops()
		if n%4 != 0 {
			continue
		}
		w.apps.sweep(w.now())
		used := w.arena.Used()
		high := used >= w.config.MaxMemory/10*8
		if high && !warned {
			w.log.Warn("counter memory is over 80% full; when it is full the coldest keys give way, so raise --max-memory or add workers", "used_bytes", used)
		}
		warned = high || warned && used > w.config.MaxMemory/2
	}
}

func (w *Worker) inspectLoops() {
	for _, l := range w.loops {
		l.do(l.inspect)
	}
}
