package track

import (
	"maps"
	"slices"
	"time"

	"github.com/hotkey/hotkey/internal/registry"
	"github.com/hotkey/hotkey/proto"
)

// maxWatchLag is how much later than a worker an instance is expected to hear of a change in etcd.
const maxWatchLag = 2 * time.Second

// SetRoster takes in the app's workers as the instance has read them from etcd.
func (t *Tracker) SetRoster(listings []registry.Listing, revision int64, now time.Time) {
	// A lower revision is old news if a worker has only just relayed a later one.
	// At any other time it means that etcd has been restored.
	if revision < t.revision && now.Sub(t.adopted) < maxWatchLag {
		return
	}
	t.adopt(listings, revision, now)
}

// relayRoster takes in the roster as a worker knows it. So an instance that has
// lost etcd still follows the cluster.
func (t *Tracker) relayRoster(roster *proto.Roster, now time.Time) {
	if roster.GetRevision() <= t.revision {
		return
	}
	var listings []registry.Listing
	for _, l := range roster.GetWorkers() {
		listings = append(listings, registry.Listing{Address: l.GetAddress(), Lease: l.GetLease()})
	}
	t.adopt(listings, roster.GetRevision(), now)
}

func (t *Tracker) adopt(listings []registry.Listing, revision int64, now time.Time) {
	t.listings = listings
	t.revision = revision
	t.adopted = now
	for _, l := range listings {
		if t.workers[l.Address] == nil {
			t.workers[l.Address] = &worker{learnt: now, heard: now}
		}
		w := t.workers[l.Address]
		w.lease = l.Lease
		w.unlisted = time.Time{}
		if w.connected && w.id != 0 && w.id == l.Lease {
			w.trust = proven
		}
	}
	for address, w := range t.workers {
		if w.unlisted.IsZero() && !t.isListed(address) {
			w.unlisted = now
		}
	}
	t.reshard(now)
}

func (t *Tracker) isListed(address string) bool {
	return slices.ContainsFunc(t.listings, func(l registry.Listing) bool { return l.Address == address })
}

// reshard brings serving, the shares and the set of workers in line with the roster.
func (t *Tracker) reshard(now time.Time) {
	t.version++
	for _, w := range t.workers {
		if !w.connected && w.replaced() {
			t.startOver(w, now)
		}
	}

	var serving []string
	for _, l := range t.listings {
		if !t.workers[l.Address].leaving {
			serving = append(serving, l.Address)
		}
	}
	// An empty list more likely means that etcd has lost it than that all workers are gone.
	if len(serving) > 0 {
		t.serving = serving
	}

	for _, address := range slices.Sorted(maps.Keys(t.workers)) {
		w := t.workers[address]
		w.setShare(slices.Index(t.serving, address), len(t.serving), now)
		if !w.connected && !t.serves(address) && !t.isListed(address) {
			t.endGap(w, now)
			delete(t.workers, address)
		}
	}
}

// replaced says whether the listing is now that of another process than the one that was heard.
func (w *worker) replaced() bool {
	switch {
	case w.legacy:
		return isWorkerID(w.lease)
	case w.id == 0 || w.id == w.lease:
		return false
	default:
		// A listing that was made by hand has no lease, and names no process.
		if w.trust == proven {
			return w.lease != 0
		}
		return w.trust == unproven && isWorkerID(w.lease)
	}
}

// startOver ends the record of a process, and starts that of its successor at the same address.
func (t *Tracker) startOver(w *worker, now time.Time) {
	t.endGap(w, now)
	*w = worker{lease: w.lease, learnt: now, heard: now}
}
