package link

import (
	"context"
	"errors"
	"log/slog"
	"maps"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hotkey/hotkey/internal/registry"
)

const (
	// The wait between attempts to connect doubles from minRetryWait to maxRetryWait.
	minRetryWait = 50 * time.Millisecond
	maxRetryWait = 2 * time.Second
	// linger keeps a connection to a shared worker for a while after dedicated
	// ones appear, as it still pushes what slower clients report to it.
	linger = 35 * time.Second
)

// ErrNoWorker means that no worker is connected.
var ErrNoWorker = errors.New("no worker is connected")

// A Pool stays connected to an app's workers.
//
// Losing its registration only takes a worker out of the sharding. The
// connection stays for as long as it works, since the cause may be etcd.
type Pool struct {
	options  Options
	log      *slog.Logger
	onChange func()
	routes   atomic.Pointer[Routes]
	ctx      context.Context
	cancel   context.CancelFunc
	running  sync.WaitGroup

	mu      sync.Mutex
	roster  registry.Roster
	serving []string         // the listed workers' addresses, in sharding order
	peers   map[string]*peer // by address: those listed, and those that once were and still work
}

// A peer is one worker, with a goroutine that keeps it connected. Pool.mu guards its fields.
type peer struct {
	address   string
	stop      context.CancelFunc // ends the goroutine
	conn      *Conn              // nil while it is down
	err       error              // why it is down; nil until it has been tried
	lingering *time.Timer        // set while a shared worker waits to be retired
}

// NewPool returns a pool without workers. It calls onChange whenever a
// connection is made or lost, which is when pushes may have been missed.
func NewPool(o Options, log *slog.Logger, onChange func()) *Pool {
	p := &Pool{
		options:  o,
		log:      log,
		onChange: onChange,
		peers:    map[string]*peer{},
	}
	p.ctx, p.cancel = context.WithCancel(context.Background())
	p.routes.Store(&Routes{})
	return p
}

// Note takes in changes to registry.RosterSources, and passes over other entries.
func (p *Pool) Note(changes []registry.Entry) {
	p.mu.Lock()
	defer p.mu.Unlock()

	for _, e := range changes {
		if e.Kind == registry.Workers {
			p.roster.Note(e)
		}
	}
	// An empty list more likely means that etcd has lost it than that all workers are gone.
	if serving := p.roster.Serving(p.options.App); len(serving) > 0 {
		p.serving = serving
	}

	p.startNewPeers()
	p.startLingering()
	p.publishRoutes()
}

// isListed says whether keys are sharded to the worker. The caller holds p.mu.
func (p *Pool) isListed(w *peer) bool { return slices.Contains(p.serving, w.address) }

func (p *Pool) isClosed() bool { return p.ctx.Err() != nil }

// startNewPeers connects to the listed workers that have no peer yet. The caller holds p.mu.
func (p *Pool) startNewPeers() {
	if p.isClosed() {
		return
	}
	for _, address := range p.serving {
		if p.peers[address] != nil {
			continue
		}
		ctx, stop := context.WithCancel(p.ctx)
		w := &peer{address: address, stop: stop}
		p.peers[address] = w
		p.running.Go(func() { p.keepConnected(ctx, w) })
	}
}

// startLingering sets the time to retire the shared workers that dedicated
// ones have replaced. The caller holds p.mu.
func (p *Pool) startLingering() {
	shared := p.roster.Group(registry.DefaultGroup)
	for _, w := range p.peers {
		replaced := slices.Contains(shared, w.address) && !p.isListed(w)
		if replaced && w.lingering == nil {
			w.lingering = time.AfterFunc(linger, func() { p.retire(w) })
		}
	}
}

// retire disconnects from a worker that has lingered, unless it is listed again.
func (p *Pool) retire(w *peer) {
	p.mu.Lock()
	defer p.mu.Unlock()

	w.lingering = nil
	if p.isListed(w) {
		return
	}
	delete(p.peers, w.address)
	p.publishRoutes()
	w.stop()
}

// keepConnected connects again and again, while the worker is listed.
func (p *Pool) keepConnected(ctx context.Context, w *peer) {
	defer w.stop()

	wait := minRetryWait
	for {
		lasted := p.runConnection(ctx, w)
		if lasted > maxRetryWait { // it worked, so this is a new failure
			wait = minRetryWait
		}

		// The jitter keeps instances from all coming back at once.
		select {
		case <-ctx.Done():
			return
		case <-time.After(wait/2 + rand.N(wait)):
		}
		if p.dropIfUnlisted(w) {
			return
		}
		wait = min(2*wait, maxRetryWait)
	}
}

// runConnection connects once, and waits until the connection or ctx ends.
// It returns how long the connection lasted, or 0 if none was made.
func (p *Pool) runConnection(ctx context.Context, w *peer) time.Duration {
	conn, err := Dial(ctx, w.address, p.options)
	if err != nil {
		p.markDown(w, err)
		return 0
	}

	p.log.Debug("connected to a worker", "worker", w.address)
	connected := time.Now()
	p.onChange() // first, so that it is over by the time that the pool looks ready
	p.markUp(w, conn)

	select {
	case <-conn.Done():
	case <-ctx.Done():
	}
	conn.Close()
	lasted := time.Since(connected)

	p.markDown(w, conn.Err())
	p.onChange()
	return lasted
}

func (p *Pool) markUp(w *peer, conn *Conn) {
	p.mu.Lock()
	defer p.mu.Unlock()

	w.conn = conn
	w.err = nil
	p.publishRoutes()
}

func (p *Pool) markDown(w *peer, err error) {
	p.mu.Lock()
	defer p.mu.Unlock()

	needed := !p.isClosed() && p.isListed(w)
	newCause := w.err == nil || w.err.Error() != err.Error()
	if needed && newCause {
		p.log.Warn("no connection to a worker; trying on", "worker", w.address, "error", err)
	}

	w.conn = nil
	w.err = err
	p.publishRoutes()
}

// dropIfUnlisted forgets a worker that is down and no longer listed, and says whether it is forgotten.
func (p *Pool) dropIfUnlisted(w *peer) bool {
	p.mu.Lock()
	defer p.mu.Unlock()

	if p.peers[w.address] != w { // it has been retired
		return true
	}
	if p.isListed(w) {
		return false
	}
	delete(p.peers, w.address)
	if w.lingering != nil {
		w.lingering.Stop()
	}
	return true
}

// publishRoutes replaces what Routes returns. The caller holds p.mu.
func (p *Pool) publishRoutes() {
	r := &Routes{
		Listed:  len(p.serving),
		Settled: true,
		shards:  make([]*Conn, len(p.serving)),
	}
	for i, address := range p.serving {
		w := p.peers[address]
		switch {
		case w != nil && w.conn != nil:
			r.shards[i] = w.conn
			r.Up = append(r.Up, w.conn)
		case w != nil && w.err != nil:
			r.Err = w.err
		default:
			r.Settled = false
		}
	}

	// With no listed worker up, an unlisted one is better than none.
	if len(r.Up) == 0 {
		for _, address := range slices.Sorted(maps.Keys(p.peers)) {
			if conn := p.peers[address].conn; conn != nil {
				r.Up = append(r.Up, conn)
			}
		}
	}
	p.routes.Store(r)
}

// Routes returns the connections as they are now.
func (p *Pool) Routes() *Routes { return p.routes.Load() }

// Close ends all connections and waits for their goroutines.
func (p *Pool) Close() {
	p.mu.Lock()
	p.cancel()
	for _, w := range p.peers {
		if w.lingering != nil {
			w.lingering.Stop()
		}
	}
	p.mu.Unlock()
	p.running.Wait()
}
