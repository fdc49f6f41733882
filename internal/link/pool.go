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

// linger is how long a connection to a worker of the default group is kept after the app gets its
// own workers. The worker still pushes the keys that clients with the old roster report to it.
const linger = 35 * time.Second

// ErrNoWorker means that no worker is connected.
var ErrNoWorker = errors.New("no worker is connected")

// A PoolConfig configures a Pool.
type PoolConfig struct {
	App, Token string
	Instance   string // names this instance in rankings
	Log        *slog.Logger
	// GetToken, if set, takes the place of Token. It is called for each new connection.
	GetToken func() string
	// Follower is the source of the changes that the caller passes to Note.
	Follower *registry.Follower
	// OnPush is called for each pushed key, on its connection's goroutine. The record is
	// valid during the call. If it is nil, the pool only sends.
	OnPush func(*proto.Record, *Origin)
	// OnLimits, if set, is called like OnPush for each message with verdicts or exempt keys. An error ends the connection.
	OnLimits func(e *proto.Envelope, from *Conn) error
	// LimitClock goes with OnLimits. It is the monotonic clock by which reports of limits are timed.
	LimitClock func() time.Duration
	// DropAll, if set, is called when a connection to a legacy worker is made or lost. Check would report
	// the gap too, but such a worker replays nothing, and its users count on the values going at once.
	DropAll func()
	// NoValues says that the caller caches nothing, and so needs no replay of earlier drops.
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

	acceptedToken atomic.Pointer[string] // the last token that a worker accepted; nil until one has

	mu      sync.Mutex
	roster  registry.Roster
	noted   bool // Note has been called
	tracker *track.Tracker
	version int              // tracker.Version when the peers were last updated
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
	p.routes.Store(&Routes{changed: make(chan struct{}), waitUntil: now.Add(startWait)})
	return p
}

// Note applies changes to registry.RosterSources, and ignores other entries.
func (p *Pool) Note(changes []registry.Entry) {
	p.update(func(now time.Time) {
		changed := !p.noted // the first call sets the roster even if it is empty
		p.noted = true
		for _, e := range changes {
			if e.Kind == registry.Workers {
				p.roster.Note(e)
				changed = true
			}
		}
		if changed {
			listings, revision := p.roster.Listings(p.config.App)
			p.tracker.SetRoster(listings, revision, now)
			p.startLingering()
		}
	})
}

// Missed notes that removals made through etcd may have been missed.
func (p *Pool) Missed() {
	p.update(func(now time.Time) { p.tracker.Missed(now, now) })
}

// Check says which values can no longer be trusted. See track.Tracker.Check.
func (p *Pool) Check() (gaps track.Gaps, mustSweep bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.tracker.Check(time.Now())
}

// followsEtcd must not be called under p.mu.
func (p *Pool) followsEtcd() bool {
	_, err := p.config.Follower.Stale()
	return err == nil
}

// update runs change under the lock, and then brings the peers and routes in line with the tracker.
func (p *Pool) update(change func(now time.Time)) {
	p.mu.Lock()
	defer p.mu.Unlock()
	now := time.Now()
	change(now)
	if p.version == p.tracker.Version() {
		return
	}
	p.version = p.tracker.Version()
	if p.config.NoValues {
		p.tracker.Check(now) // Only Check discards old gaps, and this pool's caller never calls it.
	}

	for _, w := range p.peers {
		w.follow(p.tracker)
	}
	for _, l := range p.tracker.Serving() {
		p.noteListing(l, now)
	}
	p.publishRoutes()
}

// noteListing starts a peer for a serving worker that has none. If the lease is
// new, it cuts short the peer's backoff. The caller holds p.mu.
func (p *Pool) noteListing(l registry.Listing, now time.Time) {
	w := p.peers[l.Address]
	switch {
	case p.isClosed():
	case w == nil:
		w = &peer{pool: p, address: l.Address, lease: l.Lease, listedAt: now, retryNow: make(chan struct{}, 1)}
		p.peers[l.Address] = w
		p.running.Go(w.keepConnected)
	case w.lease != l.Lease:
		w.lease = l.Lease
		w.listedAt = now
		select {
		case w.retryNow <- struct{}{}:
		default:
		}
	}
}

// serves says whether keys are sharded to the worker. The caller holds p.mu.
func (p *Pool) serves(w *peer) bool { return p.tracker.Serves(w.address) }

func (p *Pool) isClosed() bool { return p.ctx.Err() != nil }

// startLingering schedules the retirement of the default group's workers that the
// app's own workers have replaced. The caller holds p.mu.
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
		Listed:  len(serving),
		Settled: true,
		shards:  make([]*Conn, len(serving)),
		dueBy:   make([]time.Time, len(serving)),
	}
	for i, l := range serving {
		w := p.peers[l.Address]
		switch {
		case w == nil: // The pool is closed.
		case w.conn != nil:
			r.shards[i] = w.conn
			r.Up = append(r.Up, w.conn)
			if p.tracker.Leaving(l.Address) {
				r.leaving++
			}
		case w.err != nil:
			r.Err = w.err
			r.dueBy[i] = w.listedAt.Add(connectTime)
		default:
			r.Settled = false
			r.dueBy[i] = w.listedAt.Add(connectTime)
		}
	}
	for _, address := range slices.Sorted(maps.Keys(p.peers)) {
		if conn := p.peers[address].conn; conn != nil {
			r.all = append(r.all, conn)
		}
	}

	// With no serving worker up, any other is better than none.
	if len(r.Up) == 0 {
		r.Up = r.all
	}
	r.limiting = slices.DeleteFunc(slices.Clone(r.Up), func(c *Conn) bool { return !c.KnowsLimits() })

	old := p.routes.Load()
	changed := r.succeed(old, time.Now())
	p.routes.Store(r)
	if changed {
		close(old.changed)
	}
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
