package client

import (
	"sync/atomic"
	"time"

	"github.com/puzpuzpuz/xsync/v4"
)

// Stats describes a Client. Counts run from New.
type Stats struct {
	App string

	Uses      uint64 // of keys that match a rule
	HotHits   uint64 // uses that found their key hot
	CacheHits uint64 // keys that Get or GetMany served without loading them
	Loads     uint64 // calls of a load function

	DroppedUses    uint64 // not reported: buffers were full, no worker was connected, or the key was too long
	DroppedKeys    uint64 // pushes ignored because MaxHotKeys were hot
	DroppedChanges uint64 // changes that OnChange was too slow for

	// GapDrops counts the times that a hot key lost its value, if it had one,
	// because an invalidation may have been missed.
	GapDrops uint64

	HotKeys int // hot now
	Rules   int // in force

	Ready     bool          // WaitReady would return at once
	Workers   int           // that should be connected
	Connected int           // that are
	EtcdStale time.Duration // for how long etcd has not been followed; 0 if it is
}

// counts are spread over cache lines where every use touches them.
type counts struct {
	hotUses, droppedUses, cacheHits, loads *xsync.Counter
	droppedKeys, droppedChanges, gapDrops  atomic.Uint64
}

func newCounts() *counts {
	return &counts{
		hotUses:     xsync.NewCounter(),
		droppedUses: xsync.NewCounter(),
		cacheHits:   xsync.NewCounter(),
		loads:       xsync.NewCounter(),
	}
}

// Stats returns the client's counts and state.
func (c *Client) Stats() Stats {
	hotUses := uint64(c.counts.hotUses.Value())
	coldUses := uint64(c.tally.coldUses())

	stats := Stats{
		App: c.config.App,

		Uses:      hotUses + coldUses,
		HotHits:   hotUses,
		CacheHits: uint64(c.counts.cacheHits.Value()),
		Loads:     uint64(c.counts.loads.Value()),

		DroppedUses:    uint64(c.counts.droppedUses.Value()),
		DroppedKeys:    c.counts.droppedKeys.Load(),
		DroppedChanges: c.counts.droppedChanges.Load(),
		GapDrops:       c.counts.gapDrops.Load(),

		HotKeys: c.hot.keys.Size(),
		Rules:   len(c.rulesInForce()),

		Ready: c.whyNotReady() == nil,
	}
	if c.offline {
		// The test stands in for one worker, so that an application's health check passes.
		stats.Workers = 1
		stats.Connected = 1
		return stats
	}

	routes := c.pool.Routes()
	stats.Workers = routes.Listed
	stats.Connected = len(routes.Up)
	stats.EtcdStale, _ = c.follower.Stale()
	return stats
}
