package instance

import (
	"context"
	"errors"
	"log/slog"
	"math"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hotkey/hotkey/internal/link"
	"github.com/hotkey/hotkey/internal/logs"
	"github.com/hotkey/hotkey/internal/registry"
	"github.com/hotkey/hotkey/internal/track"
	"github.com/hotkey/hotkey/proto"
	"github.com/hotkey/hotkey/rules"
)

// Access is what an instance needs to join a real cluster.
type Access struct {
	// Registry is closed with the instance.
	Registry *registry.Registry

	// These are documented in client.Config.
	Token    string
	GetToken func() string
	Logger   *slog.Logger
}

// A network is the cluster of an instance that follows etcd, and talks to the workers listed there.
type network struct {
	in       *Instance
	log      *slog.Logger
	registry *registry.Registry
	follower *registry.Follower
	pool     *link.Pool

	loaded  atomic.Bool // etcd has been read
	running sync.WaitGroup
}

// Connect starts an instance of a real cluster, without waiting for etcd. config must be complete.
func Connect(config Config, access Access) *Instance {
	in := newInstance(config)
	n := &network{in: in, log: logs.Limit(access.Logger).With("app", config.App), registry: access.Registry}
	in.cluster = n

	sources := registry.RosterSources(config.App)
	sources = append(sources, registry.Rules.Of(config.App), registry.Pins.Of(config.App))
	n.follower = &registry.Follower{Sources: sources, Apply: n.applyChanges, WantPast: true, Log: n.log}
	n.pool = link.NewPool(link.PoolConfig{
		App:        config.App,
		Instance:   config.Instance,
		Token:      access.Token,
		GetToken:   access.GetToken,
		Log:        n.log,
		Follower:   n.follower,
		OnPush:     n.applyPush,
		OnLimits:   n.applyLimits,
		LimitClock: in.limits.now,
		DropAll:    in.hot.dropAll,
	})
	n.follower.OnMissed = n.pool.Missed

	in.hot.setGaps(n.pool.Check())
	n.running.Go(n.checkGaps)
	n.running.Go(func() { n.follower.Run(in.alive, n.registry) })
	n.running.Go(newReporter(in, n.pool.Routes).run)
	return in
}

// applyChanges applies changes from etcd. Workers come last, as their first pushes need the rules.
func (n *network) applyChanges(changes []registry.Entry) {
	for _, e := range changes {
		switch e.Kind {
		case registry.Rules:
			n.applyRules(e.Value)
		case registry.Pins:
			n.applyPin(e)
		}
	}
	n.pool.Note(changes)

	firstRead := !n.loaded.Swap(true)
	if firstRead && len(n.in.rulesInForce()) == 0 {
		n.log.Warn(`the app has no rules, so no key can turn hot; give it some with "hotkey rules set"`)
	}
}

func (n *network) applyPin(e registry.Entry) {
	switch {
	case e.Past:
		n.in.hot.removedInEtcd(e.Name, e.Revision)
	case e.Pinned():
		n.in.hot.pin(e.Name, e.Revision)
	default:
		n.in.hot.unpin(e.Name, e.Revision)
	}
}

func (n *network) applyRules(stored string) {
	list, faults := rules.Load([]byte(stored), n.in.rulesInForce())
	if len(faults) > 0 {
		n.log.Error("broken rules in etcd; the last good ones stay in force", "error", errors.Join(faults...))
	}
	n.in.hot.setRules(rules.NewSet(list))
}

// applyPush applies one key that a worker has pushed.
func (n *network) applyPush(r *proto.Record, origin *link.Origin) {
	key := proto.UnescapeKey(string(r.Key))
	switch {
	case r.Pattern != 0:
		n.applyPattern(key, r.Pattern)
	case r.Invalidate: // before the removals, because Remove may be set too, for Java's sake
		n.in.hot.invalidate(key)
	case r.Revision != 0:
		n.in.hot.removedInEtcd(key, r.Revision)
	case r.Remove:
		n.in.hot.remove(key)
	default:
		const maxTTL = math.MaxInt64 / int64(time.Millisecond) // more would overflow a Duration
		left := time.Duration(min(r.TTL, maxTTL)) * time.Millisecond
		n.in.hot.markHot(key, KeyType(r.Type), left, origin, time.Now())
	}
}

func (n *network) applyPattern(text string, number int64) {
	pattern, err := rules.ParsePattern(text)
	if err != nil { // Perhaps a later release allows more. It could mean any key.
		n.in.hot.dropAll()
		return
	}
	n.in.hot.invalidateMatching(pattern, number)
}

// checkGaps regularly gives the hot set the current gaps: the periods in which
// this instance may have missed invalidations.
func (n *network) checkGaps() {
	checks := time.NewTicker(track.CheckEvery)
	defer checks.Stop()
	for {
		select {
		case <-n.in.alive.Done():
			return
		case <-checks.C:
			n.in.hot.setGaps(n.pool.Check())
		}
	}
}

func (n *network) status() status {
	loaded := n.loaded.Load()
	routes := n.pool.Routes()
	etcdStale, etcdErr := n.follower.Stale()

	s := status{workers: routes.Listed, connected: len(routes.Up), etcdStale: etcdStale}
	switch {
	case !loaded && etcdErr != nil:
		s.notReady = etcdErr
	case !loaded:
		s.notReady = errors.New("etcd has not answered yet")
	case routes.Listed == 0:
		s.notReady = errors.New("no worker is registered in etcd")
	case len(routes.Up) == 0 && routes.Err != nil:
		s.notReady = routes.Err
	case len(routes.Up) == 0 || !routes.Settled:
		s.notReady = errors.New("still connecting to the workers")
	}
	return s
}

func (n *network) pinsKnown() bool { return n.loaded.Load() }

func (n *network) unpin(ctx context.Context, key string) error {
	_, err := n.registry.Unpin(ctx, n.in.config.App, key)
	return err
}

func (n *network) deliver(ctx context.Context, drop link.Drop) error {
	return n.pool.Deliver(ctx, drop)
}

func (n *network) close() {
	n.registry.Close()
	n.running.Wait()
	n.pool.Close()
}
