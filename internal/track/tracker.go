package track

import (
	"slices"
	"time"

	"github.com/hotkey/hotkey/internal/registry"
)

// A Tracker is one instance's view of its app's workers. It is not safe for concurrent use.
type Tracker struct {
	started time.Time
	seed    uint32 // for the jitter
	version int

	listings     []registry.Listing // the latest roster, which may be empty
	revision     int64              // of listings
	adopted      time.Time          // when listings came
	etcdRevision int64              // of the last roster that came from etcd, and not through a worker
	rosterKnown  time.Time          // no worker had joined unnoticed by this time

	// serving is the last roster that was not empty. An empty one more
	// likely means that etcd has lost the listings than that all workers are gone.
	serving []registry.Listing
	workers map[string]*worker // by address: those that serve, and those still connected
	lost    []gap              // gaps that nothing can close any more
}

// New returns a Tracker that knows of no worker. The seed should differ from instance to instance.
func New(now time.Time, seed uint32) *Tracker {
	return &Tracker{started: now, seed: seed, rosterKnown: now, workers: map[string]*worker{}}
}

// Version changes whenever Serving or Leaving may have changed, or Connected may have turned false.
func (t *Tracker) Version() int { return t.version }

// Serving returns the workers that keys are sharded over, in order. The caller must not change them.
func (t *Tracker) Serving() []registry.Listing { return t.serving }

// Serves says whether the worker at address is one of Serving, and so should be dialled.
func (t *Tracker) Serves(address string) bool { return indexOf(t.serving, address) >= 0 }

// Connected says whether the connection that Welcome has accepted may stay open. Leaving the
// roster does not end a connection, as senders with an older roster may still use the worker.
func (t *Tracker) Connected(address string) bool {
	w := t.workers[address]
	return w != nil && w.state != down && w.state != stopped
}

// Leaving says whether the worker at address, which must be serving, has said that it is stopping.
func (t *Tracker) Leaving(address string) bool { return t.workers[address].state == leaving }

func indexOf(roster []registry.Listing, address string) int {
	return slices.IndexFunc(roster, func(l registry.Listing) bool { return l.Address == address })
}
