package track

import (
	"maps"
	"slices"
	"time"

	"github.com/hotkey/hotkey/internal/registry"
	"github.com/hotkey/hotkey/proto"
)

// maxWatchLag is how long a watch can be stalled before it is given up, with a margin.
const maxWatchLag = 10 * time.Second

// lastTry is how long a worker that has left the roster is still dialled. It is above the wait between two attempts.
const lastTry = 3500 * time.Millisecond

// SetRoster takes in the app's workers as the instance has read them from etcd.
func (t *Tracker) SetRoster(listings []registry.Listing, revision int64, now time.Time) {
	// A lower revision is old news if the watch is catching up with what a worker has relayed.
	// At any other time it means that etcd has been restored.
	catchingUp := t.read <= revision && revision < t.revision && now.Sub(t.adopted) < maxWatchLag
	t.read = revision
	if !catchingUp {
		t.adopt(listings, revision, now)
	}
}

// relayRoster takes in the roster as w knows it. So an instance that has lost
// etcd still follows the cluster.
func (t *Tracker) relayRoster(w *worker, roster *proto.Roster, now time.Time) {
	var listings []registry.Listing
	for _, l := range roster.GetWorkers() {
		listings = append(listings, registry.Listing{Address: l.GetAddress(), Lease: l.GetLease()})
	}

	isUnknown := func(l registry.Listing) bool { return !t.serves(l.Address) }
	switch {
	case w.trust == proven && roster.GetRevision() > t.revision:
		t.adopt(listings, roster.GetRevision(), now)
	case w.trust == provisional && slices.ContainsFunc(listings, isUnknown):
		w.trust = doubted
		w.awaited = nil
	}
}

func (t *Tracker) adopt(listings []registry.Listing, revision int64, now time.Time) {
	t.allowForUnseenRosters(listings, now)
	t.listings = listings
	t.revision = revision
	t.adopted = now

	for _, l := range listings {
		t.noteListing(l, now)
	}
	for address, w := range t.workers {
		if w.unlisted.IsZero() && !t.isListed(address) {
			w.unlisted = now
		}
	}
	t.reshard(now)
}

func (t *Tracker) noteListing(l registry.Listing, now time.Time) {
	w := t.workers[l.Address]
	if w == nil {
		t.workers[l.Address] = new(newWorker(l.Lease, now))
		return
	}

	neverReached := w.id == 0 && !w.legacy
	replacedUnheard := neverReached && isWorkerID(w.lease) && w.lease != l.Lease
	w.lease = l.Lease
	if replacedUnheard || (!w.connected && w.replaced()) {
		t.startOver(w, now)
	}
	w.unlisted = time.Time{}
	if w.connected && w.id != 0 && w.id == l.Lease {
		w.trust = proven
	}
}

// allowForUnseenRosters covers what may have happened between the current roster and the next.
// etcd changes one listing at a time, so a greater difference means that some were not seen.
func (t *Tracker) allowForUnseenRosters(next []registry.Listing, now time.Time) {
	gone := missingFrom(next, t.listings)
	added := missingFrom(t.listings, next)
	allGone := len(gone) > 0 && len(gone) == len(t.listings)

	// The instance has started without workers, while others may have kept one that is no longer listed.
	firstWorkers := !t.adopted.IsZero() && len(t.serving) == 0
	// Between the last worker's goodbye and the next one's start, shared workers may have served.
	running := func(l registry.Listing) bool { return !t.workers[l.Address].finished }
	skippedPause := allGone && !slices.ContainsFunc(t.listings, running)
	// During a partition, a shared worker may have been added before dedicated ones took over.
	lost := func(l registry.Listing) bool { return t.workers[l.Address].lostWithEtcd }
	skippedWorker := allGone && slices.ContainsFunc(t.listings, lost)
	if len(added) > 0 && (firstWorkers || skippedPause || skippedWorker) {
		t.Missed(now)
	}

	// All are gone in one step when dedicated workers take over, or hand back.
	if len(gone)+len(added) <= 1 || allGone {
		return
	}
	onlyReplaced := len(gone) == 1 && len(added) == 1 && gone[0].Address == added[0].Address
	for _, address := range t.serving {
		w := t.workers[address]
		isReplaced := onlyReplaced && gone[0].Address == address
		if !isReplaced && now.Sub(w.heard) >= overdue {
			w.widenShares(now)
		}
	}
}

// missingFrom returns the listings that roster does not have.
func missingFrom(roster, listings []registry.Listing) []registry.Listing {
	return slices.DeleteFunc(slices.Clone(listings), func(l registry.Listing) bool { return slices.Contains(roster, l) })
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
		if !slices.ContainsFunc(serving, t.serves) {
			t.switched = now
		}
		t.serving = serving
	}

	for address, w := range t.workers {
		index := slices.Index(t.serving, address)
		w.setShare(index, len(t.serving), now)
		t.noteServing(w, index >= 0, now)
	}
	t.forgetDeparted(now)
}

// noteServing keeps track of until when senders may believe a worker that no longer serves.
// Most say that they are leaving before they do, and are not believed from then on.
func (t *Tracker) noteServing(w *worker, serves bool, now time.Time) {
	switch {
	case serves:
		w.believedUntil = time.Time{}
	case !w.believedUntil.IsZero():
	case t.switched.Equal(now): // A shared worker that dedicated ones have replaced runs on.
		w.believedUntil = now.Add(senderLag)
	case w.legacy:
		w.believedUntil = now.Add(watchSkew)
	default:
		w.believedUntil = now
	}
}

// forgetDeparted ends the record of each worker that has left the roster and will not be heard again.
func (t *Tracker) forgetDeparted(now time.Time) {
	for _, address := range slices.Sorted(maps.Keys(t.workers)) {
		w := t.workers[address]
		if w.connected || t.serves(address) || t.isListed(address) {
			continue
		}
		// One that is still running can send what was missed, which is safer and cheaper than a gap.
		mayBeRunning := !w.finished && !t.seemsToHaveDied(w, now)
		if mayBeRunning && isWorkerID(w.lease) && now.Sub(w.unlisted) < lastTry {
			continue
		}
		t.endGap(w, now)
		delete(t.workers, address)
		t.version++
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
	*w = newWorker(w.lease, now)
}
