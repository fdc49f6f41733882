package link

import (
	"slices"
	"time"

	"github.com/hotkey/hotkey/proto"
)

// How long a drop waits for a worker to be connected. Beyond these times it fails
// at once, so that an outage does not hold up every write of the application.
const (
	// startWait runs from the start of the pool.
	startWait = 15 * time.Second
	// reconnectWait runs from when the last worker was lost, or all were found to be down.
	reconnectWait = 2 * time.Second
)

// Routes says which connection each key takes. It does not change.
type Routes struct {
	Up      []*Conn // the connections that keys go to
	Listed  int     // workers that should be connected
	Settled bool    // every listed worker has been tried
	Err     error   // why one of them is not connected

	shards      []*Conn       // one for each listed worker, nil if it is down
	standInFrom []time.Time   // for each listed worker: see track.Tracker.StandInFrom
	all         []*Conn       // includes workers that keys no longer go to
	replaced    chan struct{} // closed when the pool has newer Routes
	waitUntil   time.Time     // for a drop that finds no worker
}

// hasServing says whether any of the workers that keys are sharded over is up.
func (r *Routes) hasServing() bool {
	return slices.ContainsFunc(r.shards, func(conn *Conn) bool { return conn != nil })
}

// nextWait returns the waitUntil of routes that replace old.
func (r *Routes) nextWait(old *Routes, now time.Time) time.Time {
	soon := now.Add(reconnectWait)
	allAreDown := r.Listed > 0 && r.Settled && len(r.Up) == 0
	if old.hasServing() || (allAreDown && soon.Before(old.waitUntil)) {
		return soon
	}
	return old.waitUntil
}

// ownerWait returns how much longer a drop of key must wait for a worker that has only just been listed.
func (r *Routes) ownerWait(key string) time.Duration {
	if len(r.shards) == 0 {
		return 0
	}
	owner := proto.Shard(key, len(r.shards))
	if r.shards[owner] != nil {
		return 0
	}
	return time.Until(r.standInFrom[owner])
}

// For returns the connection for a key in its wire form, or nil if there is
// none. The keys of a worker that is down are spread over the others, and no other key moves.
func (r *Routes) For(key string) *Conn {
	if len(r.Up) == 0 {
		return nil
	}
	n := len(r.shards)
	if n == 1 && r.shards[0] != nil {
		return r.shards[0] // spares hashing the key
	}
	if conn := r.shards[proto.Shard(key, n)]; conn != nil {
		return conn
	}

	// All keys of this shard have the same hash%n, so choose by hash/n instead.
	// With 4 workers of which 2 are up, shard 1 has the hashes 1, 5, 9 and 13.
	// Taking hash%2 would send them all to Up[1]; hash%8/4 gives 0, 1, 0 and 1.
	standIn := proto.Shard(key, n*len(r.Up)) / n
	return r.Up[standIn]
}
