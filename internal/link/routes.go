package link

import (
	"slices"
	"time"

	"github.com/hotkey/hotkey/proto"
)

// How long a drop waits for workers to be connected. Beyond these times it fails
// at once, so that an outage does not hold up every write of the application.
const (
	// startWait is counted from the creation of the pool.
	startWait = 15 * time.Second
	// reconnectWait is counted from when a worker was last connected, lost or listed.
	reconnectWait = 2 * time.Second
	// connectTime is counted from when the key's owner was listed. After it, other workers are tried.
	connectTime = time.Second
)

// Routes says which connection each key takes. It does not change.
type Routes struct {
	Up      []*Conn // the connections that keys go to
	Listed  int     // workers that should be connected
	Settled bool    // every listed worker has been tried
	Err     error   // why one of them is not connected

	shards    []*Conn       // one for each listed worker, nil if it is down
	dueBy     []time.Time   // for each listed worker that is down: the end of its connectTime
	leaving   int           // how many of shards are stopping, and so may soon have a successor
	all       []*Conn       // includes workers that keys no longer go to
	limiting  []*Conn       // those of Up that know limits
	changed   chan struct{} // closed when the pool's Routes have other connections
	waitUntil time.Time     // the deadline for a drop that the connected workers cannot confirm
}

// succeed prepares r to replace old, and says whether waiting drops should wake and retry. Another
// failed attempt to connect is no reason to, or drops would wait for the whole of an outage.
func (r *Routes) succeed(old *Routes, now time.Time) (changed bool) {
	r.changed = old.changed
	r.waitUntil = old.waitUntil
	sameWorkers := slices.Equal(r.shards, old.shards) && slices.Equal(r.dueBy, old.dueBy)
	if sameWorkers && r.Settled == old.Settled && r.leaving == old.leaving {
		return false
	}

	r.changed = make(chan struct{})
	soon := now.Add(reconnectWait)
	if allTried := r.Settled && r.Listed > 0; allTried || soon.After(r.waitUntil) {
		r.waitUntil = soon
	}
	return true
}

// ownerWait returns how much longer a drop of key must wait for an owner that has only just been listed.
func (r *Routes) ownerWait(key string) time.Duration {
	if len(r.shards) == 0 {
		return 0
	}
	return time.Until(r.dueBy[proto.Shard(key, len(r.shards))])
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
