// Package track decides which workers an instance must hear, and which of its
// cached values it can no longer trust. It does no I/O and takes no lock: a
// [Tracker] is fed with time and messages, so faults can be simulated exactly.
//
// A drop is an invalidation or a removal. The promise is that a drop which a
// worker has confirmed takes effect on every instance within 10 s, and that no
// value is dropped without cause. It rests on three rules.
//
// An instance knows up to when it has heard each worker. A worker numbers its
// drops, and a pong says how many it had accepted. Once those have arrived,
// the instance has all that were confirmed before it sent the ping:
//
//	instance:  ping at 10.0 ............................ heard up to 10.0
//	worker:                  pong "accepted 7" ... drop 7, "progress 7"
//
// Time in which a worker was not heard is a gap. It ends without cost if the
// instance reconnects and is sent what it missed, or if the worker says goodbye.
// Otherwise it costs the values of the keys that the worker owned: once if the
// worker has died, and every 8.5 s for as long as it cannot be reached. See gaps.go.
//
// A sender believes only a worker that everyone else must hear. See [Tracker.Confirms].
//
// # Limits
//
// In these cases an instance cannot tell that it has missed a drop:
//
//   - If a partition leaves all of an app's workers on the side without etcd, that side
//     sees only an outage of etcd. Should the other side then get workers of its
//     own, the two sides miss each other's drops.
//   - The small side of a silent partition confirms drops for up to [SureFor]. If
//     two changes fall in that time, the other side may not know whose keys they were.
//   - An instance can miss the drops of a worker that it never sees listed: one that
//     serves for only a moment, or that senders still use just after the instance has started.
//   - A worker whose connections are refused, and which is stopped 5.5 to 9.5 s later,
//     looks like one that died at once. Its last drops can be missed.
package track

import (
	"slices"
	"time"

	"github.com/hotkey/hotkey/internal/registry"
	"github.com/hotkey/hotkey/proto"
)

// maxLookback is how far back, from when it learnt of a worker, an instance asks
// for that worker's drops. Senders can have learnt of it this much earlier.
const maxLookback = time.Minute

// helloDelay is how long a hello may take to reach the worker, which counts back from its arrival.
const helloDelay = 5 * time.Second

// A Tracker is one instance's view of its app's workers. Its owner must guard it.
type Tracker struct {
	started time.Time
	seed    uint32

	listings []registry.Listing // the latest roster, which may be empty
	revision int64
	adopted  time.Time
	read     int64 // the revision of the last roster that came from etcd, and not through a worker

	backAt   time.Time // when a connection last ended the isolation of all workers
	switched time.Time // when serving last changed to wholly other workers

	serving []string           // the addresses that keys are sharded over
	workers map[string]*worker // by address: those in listings or serving, and those still connected
	ended   []gap              // gaps that are over, and whose values have yet to be dropped
	version int
}

// A worker is what is known of the process at one address.
type worker struct {
	lease         int64 // of its last listing
	learnt        time.Time
	unlisted      time.Time // when its listing ended; zero while it has one
	believedUntil time.Time // by senders; zero while it serves
	shares        []share   // which keys it has owned since it was last heard

	// What it has said of itself.
	id       int64 // 0 until it has sent a Welcome
	legacy   bool  // it answers without one
	leaving  bool
	finished bool // it has said goodbye

	// Its connection.
	connected   bool
	connectedAt time.Time
	closedAt    time.Time // when the last one ended, unless it had fallen silent first
	answered    bool      // a pong has come on it
	listed      bool      // the last pong said that the worker is sure of its listing
	trust       trust

	heard    time.Time // every drop that it confirmed before this has been applied
	progress uint64    // the number of the last of its drops that has been applied
	awaited  *checkpoint

	// What the instance has gone through since it last heard the worker.
	lostWithEtcd bool // it has had neither the worker nor etcd
	isolated     bool // it has gone without the rest of the cluster for longer than grace
}

func newWorker(lease int64, now time.Time) worker {
	// Senders may have learnt of it a little earlier.
	return worker{lease: lease, learnt: now, heard: now.Add(-senderLag)}
}

// A checkpoint says that heard may move to at, once progress has reached accepted.
type checkpoint struct {
	at       time.Time
	accepted uint64
}

// New returns a Tracker that knows of no worker. The seed should differ from instance to instance.
func New(now time.Time, seed uint32) *Tracker {
	return &Tracker{started: now, seed: seed, workers: map[string]*worker{}}
}

// Version changes whenever Serving or Wants may have.
func (t *Tracker) Version() int { return t.version }

// Serving returns the addresses that keys are sharded over, in order. The caller must not change them.
func (t *Tracker) Serving() []string { return t.serving }

func (t *Tracker) serves(address string) bool { return slices.Contains(t.serving, address) }

// Hello returns what to ask of the worker at address.
func (t *Tracker) Hello(address string, now time.Time) *proto.Tracking {
	hello := new(proto.Tracking)
	w := t.workers[address]
	if w == nil {
		return hello
	}

	// A drop from before the instance started cannot concern its values.
	lookback := min(now.Sub(t.started), now.Sub(w.learnt)+maxLookback) + helloDelay
	hello.Lookback = new(lookback.Milliseconds())
	if w.id != 0 && w.progress > 0 {
		hello.Worker = new(w.id)
		hello.Progress = new(w.progress)
	}
	return hello
}

// Progress notes that all of a worker's drops up to this number have been applied.
func (t *Tracker) Progress(address string, number uint64) {
	w := t.workers[address]
	w.progress = max(w.progress, number)
	if w.awaited != nil && w.progress >= w.awaited.accepted {
		w.hear(w.awaited.at)
	}
}

// Pong takes in the answer to a ping that was sent at pinged. A legacy worker's has no status.
func (t *Tracker) Pong(address string, pinged time.Time, status *proto.Status, now time.Time) {
	w := t.workers[address]
	w.answered = true
	w.listed = status.GetListed()
	if roster := status.GetRoster(); roster != nil {
		t.relayRoster(w, roster, now)
	}

	switch {
	case w.trust == doubted: // hearing it says nothing of the workers that it names
	case w.progress >= status.GetAccepted():
		w.hear(pinged)
	case w.awaited == nil: // under steady writes a newer checkpoint would always be out of reach
		w.awaited = &checkpoint{at: pinged, accepted: status.GetAccepted()}
	}

	if status.GetLeaving() && !w.leaving {
		w.leaving = true
		t.reshard(now)
	}
	if w.id != 0 && !w.leaving && !w.isSilent(now) {
		t.ruleOutStop(w.id)
	}
}

func (w *worker) hear(upTo time.Time) {
	if upTo.After(w.heard) {
		w.heard = upTo
	}
	w.awaited = nil
	w.lostWithEtcd = false
	w.isolated = false
	w.shares = slices.DeleteFunc(w.shares, func(s share) bool { return s.endedBefore(w.heard) })
}

// Goodbye notes that a worker has sent its last drop.
func (t *Tracker) Goodbye(address string, now time.Time) {
	// This leaves heard as it is. Should no successor be found, one may have been listed since the last pong.
	w := t.workers[address]
	w.leaving = true
	w.finished = true
	t.reshard(now)
}

// Disconnected notes the end of a connection that Connected has accepted. It
// says whether every value must be dropped at once.
func (t *Tracker) Disconnected(address string, now time.Time) (dropAll bool) {
	w := t.workers[address]
	w.connected = false
	w.answered = false
	w.listed = false
	w.awaited = nil
	w.closedAt = time.Time{}
	if now.Sub(w.heard) < overdue {
		w.closedAt = now
	}

	if w.legacy {
		w.hear(now) // no value that it could have touched is left
	}
	t.reshard(now)
	return w.legacy
}
