package track

import (
	"errors"
	"time"

	"github.com/hotkey/hotkey/internal/registry"
	"github.com/hotkey/hotkey/proto"
)

// ErrStranger means that the process at an address is not the worker that etcd
// lists there. Addresses are used again, and the next user may belong to another cluster.
var ErrStranger = errors.New("the process at this address is not the worker that etcd lists; " +
	"it may be starting, or belong to another cluster")

// A trust is how well it is known that a connection leads to a worker of our own cluster.
type trust uint8

const (
	// unproven is for a listing that does not name its process: an older worker's, or one made by hand.
	unproven trust = iota
	// provisional is for a process that may have replaced the listed one while the roster could not be followed.
	provisional
	// doubted is for a provisional process that names other workers than the instance knows of.
	// Either the roster has changed, or the process is a stranger.
	doubted
	// proven is for the process whose ID is the lease of the listing.
	proven
)

// settled says whether a later roster can have nothing to add.
func (t trust) settled() bool { return t == unproven || t == proven }

// CheckListed returns ErrStranger if a listing names another process than the one that has answered.
// It is for a caller that has only just read the listing, and keeps no Tracker.
func CheckListed(listing registry.Listing, welcome *proto.Welcome) error {
	if isWorkerID(listing.Lease) && listing.Lease != welcome.GetWorker() {
		return ErrStranger
	}
	return nil
}

// Etcd is what an instance knows of its own etcd.
type Etcd struct {
	Cluster  uint64
	Followed bool
}

// Connected takes in the first answer from address: a Welcome, or nil from a
// legacy worker. With an error, the connection must be closed unread. Otherwise
// it says whether every value must be dropped once the connection is up.
func (t *Tracker) Connected(address string, welcome *proto.Welcome, etcd Etcd, now time.Time) (dropAll bool, err error) {
	w := t.workers[address]
	if w == nil {
		return false, ErrStranger
	}
	trust, ok := t.judge(address, welcome, etcd, now)
	if !ok {
		return false, ErrStranger
	}

	isNew := w.id != welcome.GetWorker()
	if isNew && (w.id != 0 || w.legacy) {
		t.startOver(w, now)
	}
	w.id = welcome.GetWorker()
	w.legacy = welcome == nil
	w.connected = true
	w.connectedAt = now
	w.trust = trust

	// Workers that the instance has never heard of may have carried drops meanwhile.
	lostTouch := w.isolated || (isNew && trust == provisional)
	if !w.legacy && (lostTouch || !welcome.GetComplete()) {
		t.Missed(now)
		t.endIsolation(now)
	}
	t.reshard(now)
	return w.legacy, nil
}

func (t *Tracker) judge(address string, welcome *proto.Welcome, etcd Etcd, now time.Time) (trust, bool) {
	w := t.workers[address]
	id := welcome.GetWorker()
	rosterIsCurrent := etcd.Followed || t.anchored(now)
	switch {
	case id != 0 && id == w.lease:
		return proven, true
	case id != 0 && id == w.id && w.trust.settled():
		return w.trust, true
	case welcome != nil && welcome.GetCluster() != etcd.Cluster:
		return 0, false
	case !isWorkerID(w.lease) && t.isListed(address):
		return unproven, true
	default:
		return provisional, !rosterIsCurrent
	}
}

// Wants says whether a connection to address should be made or kept.
//
// Leaving the roster does not end a connection, as the cause may be etcd. But it
// does end one that may lead to a stranger.
func (t *Tracker) Wants(address string) bool {
	w := t.workers[address]
	switch {
	case w == nil:
		return false
	case !w.connected:
		// A listing that names no process does not change when a successor starts, so only trying can tell.
		mayHaveSuccessor := t.isListed(address) && !isWorkerID(w.lease)
		return t.serves(address) || !w.finished || mayHaveSuccessor
	case !w.trust.settled():
		// The first roster that comes after the connection settles it.
		return !t.adopted.After(w.connectedAt)
	case t.isListed(address):
		return !w.replaced()
	default:
		// A dead worker's listing lasts for one lease. If it ended that soon, it may have been a leftover.
		mayBeStranger := w.trust == unproven && w.lease != 0 && w.unlisted.Sub(w.connectedAt) < leaseEnds
		return !mayBeStranger
	}
}
