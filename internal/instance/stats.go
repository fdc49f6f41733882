package instance

import (
	"sync/atomic"
	"time"

	"github.com/puzpuzpuz/xsync/v4"
)

// Stats converts to client.Stats, where the fields are documented.
type Stats struct {
	App string

	Uses, HotHits, CacheHits, Loads                    uint64
	DroppedUses, DroppedKeys, DroppedChanges, GapDrops uint64

	Admitted, Refused, ShadowRefused uint64

	HotKeys, Rules int

	Ready              bool
	Workers, Connected int
	EtcdStale          time.Duration
}

// counts holds the statistics. Those on the hot path are striped over cache lines, to avoid contention.
type counts struct {
	hotUses, droppedUses, cacheHits, loads *xsync.Counter
	unruledUses, proxied, writes, bytes    *xsync.Counter
	droppedKeys, droppedChanges, gapDrops  atomic.Uint64
}

func newCounts() *counts {
	return &counts{
		hotUses:     xsync.NewCounter(),
		droppedUses: xsync.NewCounter(),
		cacheHits:   xsync.NewCounter(),
		loads:       xsync.NewCounter(),
		unruledUses: xsync.NewCounter(),
		proxied:     xsync.NewCounter(),
		writes:      xsync.NewCounter(),
		bytes:       xsync.NewCounter(),
	}
}

// CountServed counts uses that a cache served from memory.
func (in *Instance) CountServed(uses int64) { in.counts.cacheHits.Add(uses) }

// CountLoad counts a call of a load function.
func (in *Instance) CountLoad() { in.counts.loads.Inc() }

// Stats returns the instance's counts and state.
func (in *Instance) Stats() Stats {
	hotUses := uint64(in.counts.hotUses.Value())
	coldUses := uint64(in.tally.coldUses())
	status := in.cluster.status()
	limited := in.limits.totals()

	return Stats{
		App: in.config.App,

		Uses:      hotUses + coldUses,
		HotHits:   hotUses,
		CacheHits: uint64(in.counts.cacheHits.Value()),
		Loads:     uint64(in.counts.loads.Value()),

		DroppedUses:    uint64(in.counts.droppedUses.Value()) + limited.Unreported,
		DroppedKeys:    in.counts.droppedKeys.Load(),
		DroppedChanges: in.counts.droppedChanges.Load(),
		GapDrops:       in.counts.gapDrops.Load(),

		Admitted:      limited.Admitted,
		Refused:       limited.Refused,
		ShadowRefused: limited.Shadowed,

		HotKeys: in.hot.keys.Size(),
		Rules:   len(in.rulesInForce()),

		Ready:     in.alive.Err() == nil && status.notReady == nil,
		Workers:   status.workers,
		Connected: status.connected,
		EtcdStale: status.etcdStale,
	}
}
