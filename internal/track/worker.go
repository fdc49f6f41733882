package track

import (
	"time"

	"github.com/hotkey/hotkey/internal/registry"
	"github.com/hotkey/hotkey/proto"
)

// extraLookback is how much further back than its gap a new worker is asked to replay drops. That
// recovers the drops that were missed while each side of a partition had workers of its own.
const extraLookback = time.Minute

// helloDelay is how long a hello may take to reach the worker, which counts the lookback from its arrival.
const helloDelay = 5 * time.Second

// A state is one of the five that the package comment draws.
type state uint8

const (
	down state = iota
	unsure
	sure
	leaving
	stopped
)

// A worker is what is known of the process at one address.
type worker struct {
	state       state
	id          int64 // 0 if the process is unknown, or legacy: one that sends no welcome and no status
	lease       int64 // of its last listing
	connectedAt time.Time
	servedUntil time.Time // senders may have used it until then; zero while it serves

	// The last roster that it relayed.
	revision int64
	claims   shard // the keys that it owns in that roster

	progress uint64      // the number of the last of its drops that has been applied
	heard    checkpoint  // its gap starts here
	awaited  *checkpoint // replaces heard once the drops that it counts have arrived
}

// A checkpoint is what one pong says.
type checkpoint struct {
	at       time.Time // of the ping
	accepted uint64    // the number of the worker's last drop by then
	keys     shard     // the keys whose later drops the worker may confirm alone
}

// mayBeLegacy is certain once the worker has answered.
func (w *worker) mayBeLegacy() bool { return w.id == 0 }

// leave notes that w has left the roster. Normally a worker turns unsure before its listing ends, so it
// confirms no more drops as an owner. But a legacy worker cannot say that it is unsure, and in a takeover a
// worker of the default group stays listed. Senders may go on using either until they learn of the new roster.
func (w *worker) leave(takeover bool, now time.Time) {
	w.servedUntil = now
	if takeover || w.mayBeLegacy() {
		w.servedUntil = now.Add(SureFor)
	}
}

// startOver resets w for the next process at its address, when the listing's lease does not identify a process.
func (w *worker) startOver(now time.Time) {
	*w = worker{lease: w.lease, servedUntil: w.servedUntil, heard: checkpoint{at: now, keys: allKeys()}}
}

// Hello returns what to ask of the worker at address, which must be serving.
func (t *Tracker) Hello(address string, now time.Time) *proto.Tracking {
	w := t.workers[address]
	since := later(t.started, w.heard.at.Add(-extraLookback))
	lookback := now.Sub(since) + helloDelay
	hello := &proto.Tracking{Lookback: new(lookback.Milliseconds())}
	if w.progress > 0 {
		hello.Worker = new(w.id)
		hello.Progress = new(w.progress)
	}
	return hello
}

// Welcome handles the first answer from address. welcome is nil from a legacy worker, and cluster is the ID
// of the instance's etcd cluster. After an error, the connection must be closed without reading further.
func (t *Tracker) Welcome(address string, welcome *proto.Welcome, cluster uint64, now time.Time) error {
	if !t.expects(address, welcome, cluster) {
		return ErrStranger
	}
	w := t.workers[address]
	replaced := w.id != 0 && w.id != welcome.GetWorker()
	if replaced || !welcome.GetComplete() {
		t.Missed(w.heard.at, now)
	}
	if replaced {
		w.startOver(now)
	}
	w.state = unsure
	w.id = welcome.GetWorker()
	w.connectedAt = now
	return nil
}

// Progress notes that all of a worker's drops up to this number have been applied.
func (t *Tracker) Progress(address string, number uint64) {
	if !t.Connected(address) {
		return
	}
	w := t.workers[address]
	w.progress = max(w.progress, number)
	if w.awaited != nil && w.progress >= w.awaited.accepted {
		w.heard = *w.awaited
		w.awaited = nil
	}
}

// Pong handles the answer to a ping that was sent at pinged. status is nil from a legacy worker.
func (t *Tracker) Pong(address string, pinged time.Time, status *proto.Status, followsEtcd bool, now time.Time) {
	if !t.Connected(address) {
		return
	}
	w := t.workers[address]
	switch {
	case status.GetLeaving():
		w.state = leaving
		t.version++
	case status.GetListed():
		w.state = sure
	default:
		w.state = unsure
	}
	t.Relayed(address, status.GetRoster(), now)

	// Senders adopt the roster that a worker relays, so they never route to it by an older roster, though they may by
	// a newer one. If this instance's roster gives the worker other keys than the worker's own does, assume all keys.
	keys := shardOf(t.serving, address)
	if keys != w.claims {
		keys = allKeys()
	}
	if w.awaited == nil { // Keep the older checkpoint: under steady writes, the latest would never be reached.
		w.awaited = &checkpoint{at: pinged, accepted: status.GetAccepted(), keys: keys}
	}
	t.Progress(address, w.progress)

	// Only a worker that its listing names is believed about the roster, and a legacy worker says nothing of it.
	if !w.isNamedByListing() && !followsEtcd {
		return
	}
	// A sure worker would have relayed any roster change up to SureFor before the ping. Up to when all
	// workers have been heard, either one of them would have relayed a change, or none can reach etcd.
	if w.state == sure {
		t.rosterKnownAt(pinged.Add(-SureFor), now)
	}
	if heard := t.heardTimes(); len(heard) > 0 {
		t.rosterKnownAt(heard[0], now)
	}
}

// Relayed handles the roster, if any, that a worker has sent with a pong or its goodbye.
// So an instance that has lost etcd still follows the cluster.
func (t *Tracker) Relayed(address string, roster *proto.Roster, now time.Time) {
	if roster == nil || !t.Connected(address) {
		return
	}
	var listings []registry.Listing
	for _, l := range roster.GetWorkers() {
		listings = append(listings, registry.Listing{Address: l.GetAddress(), Lease: l.GetLease()})
	}

	w := t.workers[address]
	// The roster has changed while the worker was not heard, so a worker may have come and gone unnoticed.
	if w.revision != 0 && w.revision != roster.GetRevision() && now.Sub(w.heard.at) > SureFor {
		t.Missed(w.heard.at, now)
	}
	w.revision = roster.GetRevision()
	w.claims = shardOf(listings, address)
	if w.isNamedByListing() && roster.GetRevision() > t.revision {
		t.adopt(listings, roster.GetRevision(), now)
	}
}

// Disconnected notes the end of a connection that Welcome has accepted, and whether the worker said goodbye.
func (t *Tracker) Disconnected(address string, goodbye bool, now time.Time) {
	if !t.Connected(address) {
		return
	}
	w := t.workers[address]
	w.state = down
	switch {
	case goodbye && w.isNamedByListing():
		w.state = stopped
	case goodbye: // A successor could start without any change in etcd, so its gap starts now.
		w.startOver(now)
	case w.mayBeLegacy(): // A legacy worker's pong does not prove that the pushes before it have arrived.
		t.Missed(w.heard.at, now)
	}
	t.forgetIfGone(address, now)
	t.version++
}
