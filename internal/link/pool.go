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
	"github.com/hotkey/hotkey/proto"
)

const (
	firstRetry = 50 * time.Millisecond
	lastRetry  = 2 * time.Second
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
	serving []string
	peers   map[string]*peer
}

type peer struct {
	conn   *Conn
	err    error // why the last attempt failed
	stop   context.CancelFunc
	retire *time.Timer
}

// NewPool returns a pool without workers. It calls onChange whenever a
// connection is made or lost, which is when pushes may have been missed.
func NewPool(o Options, log *slog.Logger, onChange func()) *Pool {
	p := &Pool{options: o, log: log, onChange: onChange, peers: map[string]*peer{}}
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
	for _, address := range p.serving {
		if w := p.peers[address]; w == nil && p.ctx.Err() == nil {
			ctx, stop := context.WithCancel(p.ctx)
			w = &peer{stop: stop}
			p.peers[address] = w
			p.running.Go(func() { p.keep(ctx, address, w) })
		}
	}
	shared := p.roster.Group(registry.DefaultGroup)
	for address, w := range p.peers {
		if w.retire == nil && slices.Contains(shared, address) && !slices.Contains(p.serving, address) {
			w.retire = time.AfterFunc(linger, func() { p.retire(address, w) })
		}
	}
	p.publish()
}

func (p *Pool) retire(address string, w *peer) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if w.retire = nil; !slices.Contains(p.serving, address) {
		delete(p.peers, address)
		p.publish()
		w.stop()
	}
}

// keep connects again and again, while the worker is listed.
func (p *Pool) keep(ctx context.Context, address string, w *peer) {
	defer w.stop()
	for wait := firstRetry; ; wait = min(2*wait, lastRetry) {
		conn, err := Dial(ctx, address, p.options)
		if err == nil {
			p.log.Debug("connected to a worker", "worker", address)
			since := time.Now()
			p.onChange() // first, so that it is over by the time that the pool looks ready
			p.set(address, w, conn, nil)
			select {
			case <-conn.Done():
			case <-ctx.Done():
			}
			conn.Close()
			if err = conn.Err(); time.Since(since) > lastRetry {
				wait = firstRetry
			}
		}
		p.set(address, w, nil, err)
		if conn != nil {
			p.onChange()
		}
		select {
		case <-ctx.Done():
			return
		case <-time.After(wait/2 + rand.N(wait)):
			if p.dropIfUnlisted(address, w) {
				return
			}
		}
	}
}

func (p *Pool) set(address string, w *peer, conn *Conn, err error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if err != nil && p.ctx.Err() == nil && slices.Contains(p.serving, address) && (w.err == nil || w.err.Error() != err.Error()) {
		p.log.Warn("no connection to a worker; trying on", "worker", address, "error", err)
	}
	w.conn, w.err = conn, err
	p.publish()
}

func (p *Pool) dropIfUnlisted(address string, w *peer) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.peers[address] != w {
		return true
	}
	if slices.Contains(p.serving, address) {
		return false
	}
	delete(p.peers, address)
	if w.retire != nil {
		w.retire.Stop()
	}
	return true
}

func (p *Pool) publish() {
	r := &Routes{listed: make([]*Conn, len(p.serving)), Listed: len(p.serving), Settled: true}
	for i, address := range p.serving {
		w := p.peers[address]
		switch {
		case w != nil && w.conn != nil:
			r.listed[i], r.Up = w.conn, append(r.Up, w.conn)
		case w != nil && w.err != nil:
			r.Err = w.err
		default:
			r.Settled = false
		}
	}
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
		if w.retire != nil {
			w.retire.Stop()
		}
	}
	p.mu.Unlock()
	p.running.Wait()
}

// Routes says which connection each key takes. It does not change.
type Routes struct {
	Up      []*Conn // the connections that keys go to
	Listed  int     // workers that should be connected
	Settled bool    // every listed worker has been tried
	Err     error   // why one of them is not connected
	listed  []*Conn // nil for a worker that is down
}

// For returns the connection for a key in its wire form, or nil if there is
// none. The keys of a worker that is down are spread over the others, and no other key moves.
func (r *Routes) For(key string) *Conn {
	if len(r.Up) == 0 {
		return nil
	}
	n := len(r.listed)
	if conn := r.listed[proto.Shard(key, n)]; conn != nil {
		return conn
	}
	return r.Up[proto.Shard(key, n*len(r.Up))/n]
}
