package track

import (
	"encoding/binary"
	"errors"
	"hash/crc32"
	"math/rand/v2"
	"time"

	"github.com/hotkey/hotkey/internal/registry"
	"github.com/hotkey/hotkey/proto"
)

// ErrStranger means that the process at an address is not the worker that etcd
// lists there. Addresses are used again, and the next user may belong to another cluster.
var ErrStranger = errors.New("the process at this address is not the worker that etcd lists; " +
	"it may be starting, or belong to another cluster")

// leftoverFor is how long a dead worker's listing can stay in etcd until its lease expires, with a margin.
const leftoverFor = 11 * time.Second

// A worker's ID names one run of its process, and is also the ID of its listing's lease. It has 39
// random bits and a 24-bit checksum, which tells it from a lease ID that etcd chose for an older worker.
const checkBits = 24

// NewWorkerID returns a random, positive ID.
func NewWorkerID() int64 { return workerID(1 + rand.Int64N(1<<(63-checkBits)-1)) }

func workerID(random int64) int64 {
	check := crc32.ChecksumIEEE(binary.BigEndian.AppendUint64(nil, uint64(random)))
	return random<<checkBits | int64(check%(1<<checkBits))
}

// isWorkerID says whether a lease was chosen by NewWorkerID.
func isWorkerID(lease int64) bool { return lease > 0 && lease == workerID(lease>>checkBits) }

func (w *worker) isNamedByListing() bool { return w.id != 0 && w.id == w.lease }

// CheckListed returns ErrStranger if a listing names another process than the one that has answered.
func CheckListed(listing registry.Listing, welcome *proto.Welcome) error {
	if isWorkerID(listing.Lease) && listing.Lease != welcome.GetWorker() {
		return ErrStranger
	}
	return nil
}

// expects says whether to accept the process that has answered at address as one of the app's workers.
func (t *Tracker) expects(address string, welcome *proto.Welcome, cluster uint64) bool {
	w := t.workers[address]
	if w == nil {
		return false
	}
	if w.id != 0 && w.id == welcome.GetWorker() {
		return true
	}
	// The listing of a legacy worker names no process, and nor does one that was made by hand.
	namesNone := !isWorkerID(w.lease) && indexOf(t.listings, address) >= 0
	return namesNone && (welcome == nil || welcome.GetCluster() == cluster)
}

// mayBeStranger says whether w, which is no longer listed, may be an unrelated process
// that was accepted only because a dead worker's listing still had its address.
func (w *worker) mayBeStranger(now time.Time) bool {
	madeByHand := w.lease == 0
	return !madeByHand && !w.isNamedByListing() && now.Sub(w.connectedAt) < leftoverFor
}
