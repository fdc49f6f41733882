package track

import (
	"slices"
	"time"
)

// SureFor is how long after renewing its listing a worker may say that it is listed.
// In a partition it must have stopped before a sender gives up on the other side's
// workers, and hands it their keys. That can be 4 s after the partition began.
const SureFor = 3500 * time.Millisecond

// connectTime is how long connecting to a healthy worker may take.
const connectTime = time.Second

// Confirms says whether the pong that has just come from address proves that a
// drop will reach every instance.
//
// It does not if the worker has left the roster, as new instances do not listen
// to it. Nor does it if other workers are out of reach while the worker or the
// sender has lost etcd. Then the sender may be on the small side of a partition,
// where the rest of the cluster is about to forget that worker.
func (t *Tracker) Confirms(address string, etcd Etcd) bool {
	w := t.workers[address]
	if !t.serves(address) || w.trust == doubted {
		return false
	}

	onEtcdsSide := etcd.Followed && (w.listed || w.legacy)
	outOfReach := func(other string) bool { return !t.workers[other].answered }
	return onEtcdsSide || !slices.ContainsFunc(t.serving, outOfReach)
}

// StandInFrom returns the time from which another worker may be handed the drops
// of a serving one that is not connected.
//
// An instance that cannot hear a worker distrusts only that worker's own keys. So a
// stand-in is safe only if the owner is the one fault, and not while it is just new.
func (t *Tracker) StandInFrom(address string) time.Time {
	return t.workers[address].learnt.Add(connectTime)
}
