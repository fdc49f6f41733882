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
	"github.com/hotkey/hotkey/internal/track"
	"github.com/hotkey/hotkey/proto"
)

// linger keeps a connection to a shared worker for a while after dedicated
// ones appear, as it still pushes what slower clients report to it.
const linger = 35 * time.Second

// ErrNoWorker means that no worker is connected.
var ErrNoWorker = errors.New("no worker is connected")

// A PoolConfig connects a Pool to its owner.
type PoolConfig struct {
	App, Token string
	Instance   string // names the owner in rankings
	Log        *slog.Logger
	// GetToken, if set, takes the place of Token. It is called for each new connection.
	GetToken func() string
	// Follower is the one whose changes the owner passes to Note.
	Follower *registry.Follower
	// OnPush is called for each pushed key, on its connection's goroutine. The record is valid during the call.
	OnPush func(*proto.Record, *Origin)
	// DropAll is called when a connection to a legacy worker is made or lost.
	// Such a worker cannot say what was missed.
	DropAll func()
	// NoValues says that the owner caches nothing, and so wants no drops from before it connected.
	NoValues bool
}

// A Pool stays connected to an app's workers. It does the I/O, and leaves the
// decisions to a track.Tracker.
type Pool struct {
	config  PoolConfig
	routes  atomic.Pointer[Routes]
	ctx     context.Context
	cancel  context.CancelFunc
	running sync.WaitGroup

	acceptedToken atomic.Pointer[string] // the last that a worker took; nil until one has

	mu      sync.Mutex
	roster  registry.Roster
	noted   bool // Note has been called
	tracker *track.Tracker
	version int              // the tracker's, when the peers last followed it
	peers   map[string]*peer // by address
}

// NewPool returns a pool without workers.
func NewPool(config PoolConfig) *Pool {
	now := time.Now()
	p := &Pool{
		config:  config,
		tracker: track.New(now, rand.Uint32()),
		peers:   map[string]*peer{},
	}
	p.ctx, p.cancel = context.WithCancel(context.Background())
	p.routes.Store(&Routes{replaced: make(chan struct{}), waitUntil: now.Add(startWait)})
	return p
}

// Note takes in changes to registry.RosterSources, and passes over other entries.
func (p *Pool) Note(changes []registry.Entry) {
	p.update(func(now time.Time) {
		changed := !p.noted // that there is no worker is news too
		p.noted = true
		for _, e := range changes {
			if e.Kind == registry.Workers {
				p.roster.Note(e)
				changed = true
				p.retrySoon(e)
			}
		}
		if changed {
			listings, revision := p.roster.Listings(p.config.App)
			p.tracker.SetRoster(listings, revision, now)
			p.startLingering()
		}
	})
}

// retrySoon cuts short the wait for an address that has just been listed anew. The caller holds p.mu.
func (p *Pool) retrySoon(listing registry.Entry) {
	if w := p.peers[listing.Value]; w != nil && w.conn == nil {
		select {
		case w.retryNow <- struct{}{}:
		default:
		}
	}
}

// Missed notes that removals made through etcd may have been missed.
func (p *Pool) Missed() { p.update(p.tracker.Missed) }

// Gaps says which values can no longer be trusted. See track.Tracker.Gaps.
func (p *Pool) Gaps() (gaps track.Gaps) {
	etcd := p.etcd()
	p.update(func(now time.Time) { gaps = p.tracker.Gaps(etcd, now) })
	return gaps
}

// update runs change under the lock, and then makes the peers follow the tracker.
func (p *Pool) update(change func(now time.Time)) {
	p.mu.Lock()
	defer p.mu.Unlock()
	change(time.Now())
	if p.version == p.tracker.Version() {
		return
	}
	p.version = p.tracker.Version()

	for _, w := range p.peers {
		w.follow(p.tracker)
	}
	for _, address := range p.tracker.Serving() {
		if p.peers[address] == nil && !p.isClosed() {
			w := &peer{pool: p, address: address, retryNow: make(chan struct{}, 1)}
			p.peers[address] = w
			p.running.Go(w.keepConnected)
		}
	}
	p.publishRoutes()
}

// serves says whether keys are sharded to the worker. The caller holds p.mu.
func (p *Pool) serves(w *peer) bool { return slices.Contains(p.tracker.Serving(), w.address) }

func (p *Pool) etcd() track.Etcd {
	_, stale := p.config.Follower.Stale()
	return track.Etcd{Cluster: p.config.Follower.ClusterID(), Followed: stale == nil}
}

func (p *Pool) isClosed() bool { return p.ctx.Err() != nil }

// startLingering sets the time to retire the shared workers that dedicated
// ones have replaced. The caller holds p.mu.
func (p *Pool) startLingering() {
	shared := p.roster.Group(registry.DefaultGroup)
	for _, w := range p.peers {
		replaced := slices.Contains(shared, w.address) && !p.serves(w)
		if replaced && w.lingering == nil {
			w.lingering = time.AfterFunc(linger, func() { p.retire(w) })
		}
	}
}

// retire disconnects from a worker that has lingered, unless it serves again.
func (p *Pool) retire(w *peer) {
	p.mu.Lock()
	defer p.mu.Unlock()
	w.lingering = nil
	if !p.serves(w) {
		w.hangUp(errRetired)
	}
}

// publishRoutes replaces what Routes returns. The caller holds p.mu.
func (p *Pool) publishRoutes() {
	serving := p.tracker.Serving()
	r := &Routes{
		Listed:   len(serving),
		Settled:  true,
		shards:   make([]*Conn, len(serving)),
		replaced: make(chan struct{}),
	}
	for i, address := range serving {
		r.standInFrom = append(r.standInFrom, p.tracker.StandInFrom(address))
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
	for _, address := range slices.Sorted(maps.Keys(p.peers)) {
		if conn := p.peers[address].conn; conn != nil {
			r.all = append(r.all, conn)
		}
	}

	old := p.routes.Load()
	r.waitUntil = r.nextWait(old, time.Now())
	// With no serving worker up, any other is better than none.
	if len(r.Up) == 0 {
		r.Up = r.all
	}
	p.routes.Store(r)
	close(old.replaced)
}

// Routes returns the connections as they are now.
func (p *Pool) Routes() *Routes { return p.routes.Load() }

// Close ends all connections and waits for their goroutines.
func (p *Pool) Close() {
	p.mu.Lock()
	p.cancel()
	p.mu.Unlock()
	p.running.Wait()
}
