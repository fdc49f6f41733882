package simulation

import (
	"slices"
	"time"

	"github.com/hotkey/hotkey/internal/track"
	"github.com/hotkey/hotkey/proto"
	"github.com/hotkey/hotkey/worker/internal/broadcast"
)

const (
	app          = "shop"
	ampleMemory  = 1 << 20
	drainQuiet   = 750 * time.Millisecond
	drainPoll    = 20 * time.Millisecond
	flushTimeout = time.Second
)

type workerOptions struct {
	address   string
	dedicated bool
	legacy    bool
}

// A worker is one run of a worker process.
type worker struct {
	workerOptions
	s           *simulation
	id          int64
	follower    *follower
	broadcaster *broadcast.Broadcaster
	members     []*connection

	// handed holds the batch that waits to be written. A broadcaster hands over one at a time.
	handed chan handover
	// slowLoop holds batches back while pings are still answered, as one overloaded event loop does.
	slowLoop bool

	listedSince time.Time // zero until it has been listed
	renewed     time.Time
	leaving     bool
	sealed      bool
	exited      bool
}

type handover struct {
	batch broadcast.Batch
	done  func()
}

func (s *simulation) startWorker(o workerOptions) *worker {
	s.log("%s starts: %+v", o.address, o)
	w := &worker{workerOptions: o, s: s, id: track.NewWorkerID(), handed: make(chan handover, 1)}
	if o.legacy {
		w.id = int64(1 + len(s.workers)) // a lease that etcd has chosen
	}

	counts := new(broadcast.Counts)
	w.broadcaster = broadcast.New(broadcast.Config{
		App:       app,
		Loops:     1,
		Memory:    broadcast.NewMemory(s.fault.workerMemory()),
		Worker:    w.id,
		FirstDrop: 1,
		Send:      w.takeBatch,
		Changed:   func(broadcast.Event, time.Time) {},
		Counts:    func() *broadcast.Counts { return counts },
	})
	w.follower = s.etcd.follow(host(o.address), func(roster) {
		if w.listedSince.IsZero() && !w.exited {
			w.listedSince = time.Now()
			w.renew()
			s.every(renewEvery, w.renew)
		}
	})
	s.workers = append(s.workers, w)
	s.changes = append(s.changes, time.Now())
	return w
}

// listener returns the worker that accepts connections at an address, or nil.
func (s *simulation) listener(address string) *worker {
	for _, w := range s.workers {
		if w.address == address && !w.listedSince.IsZero() && !w.sealed && !w.exited {
			return w
		}
	}
	return nil
}

func (w *worker) renew() (again bool) {
	if w.leaving || w.exited {
		return false
	}
	if w.s.etcd.answers(host(w.address)) {
		w.s.etcd.renew(w.address, w.id, w.dedicated)
		w.renewed = time.Now()
	}
	return true
}

// takeBatch may run on a timer's goroutine, so it only leaves the batch for writeBatch.
func (w *worker) takeBatch(_ int, batch broadcast.Batch, done func()) bool {
	w.handed <- handover{batch: batch, done: done}
	select {
	case w.s.batchReady <- struct{}{}:
	default:
	}
	return true
}

func (w *worker) writeBatch() {
	for len(w.handed) > 0 && !w.slowLoop {
		h := <-w.handed
		for _, c := range w.members {
			if h.batch.Number > c.caughtUpTo {
				w.sendFrames(c, h.batch.For(w.audience()))
			}
		}
		h.done()
	}
}

func (w *worker) audience() broadcast.Audience {
	if w.legacy {
		return broadcast.Plain
	}
	return broadcast.Tracking
}

func (w *worker) sendFrames(c *connection, frames []byte) {
	if len(frames) > 0 {
		c.reply(func() { c.onFrames(frames) })
	}
}

func (w *worker) reads(c *connection) bool { return !w.sealed && slices.Contains(w.members, c) }

func (w *worker) onHello(c *connection, hello *proto.Tracking) {
	w.members = append(w.members, c)
	w.broadcaster.Join(0, w.audience())
	catchUp := w.broadcaster.CatchUp(w.audience(), hello)
	catchUp.Snapshot.Release() // it is empty, as no key is hot
	c.caughtUpTo = catchUp.Batch
	if w.legacy {
		return
	}

	welcome := &proto.Welcome{Worker: &w.id, Cluster: new(uint64(clusterID)), Complete: &catchUp.Complete}
	c.down.send(func() { c.admit(welcome) })
	w.sendFrames(c, catchUp.Drops)
	w.sendFrames(c, catchUp.Progress)
}

// onPing takes a ping, and the drop before it if there is one.
func (w *worker) onPing(c *connection, a *attempt) {
	if !w.reads(c) {
		return
	}
	if a != nil && !w.broadcaster.QueueDrop(broadcast.Event{Key: a.key.name, Action: a.action}) {
		w.hangUp(c)
		return
	}
	status := w.status(c)
	c.reply(func() { c.onPong(status) })
}

func (w *worker) status(c *connection) *proto.Status {
	if w.legacy {
		return nil
	}
	status := &proto.Status{
		Accepted: new(w.broadcaster.Accepted()),
		Listed:   new(time.Since(w.renewed) < track.SureFor && w.follower.following && !w.leaving),
		Leaving:  new(w.leaving),
	}
	status.Roster = w.newRoster(c)
	return status
}

// newRoster returns the roster if c has yet to be sent it.
func (w *worker) newRoster(c *connection) *proto.Roster {
	r := w.follower.roster
	if r.revision == c.rosterRevision || !w.follower.following {
		return nil
	}
	c.rosterRevision = r.revision
	roster := &proto.Roster{Revision: &r.revision}
	for _, l := range r.listings {
		roster.Workers = append(roster.Workers, &proto.Listing{Address: &l.Address, Lease: &l.Lease})
	}
	return roster
}

func (w *worker) forget(c *connection) {
	if i := slices.Index(w.members, c); i >= 0 {
		w.members = slices.Delete(w.members, i, i+1)
		w.broadcaster.Leave(0, w.audience())
	}
}

func (w *worker) hangUp(c *connection) {
	w.forget(c)
	c.down.send(func() { c.close("closed by the worker") })
}

// stop is the graceful stop of worker/drain.go. It calls then once the process has ended.
func (w *worker) stop(then func()) {
	s := w.s
	s.log("%s is told to stop", w.address)
	s.changes = append(s.changes, time.Now())
	w.leaving = true
	if s.etcd.answers(host(w.address)) {
		s.etcd.revoke(w.address, w.id)
	}

	drain := drainQuiet
	if s.oneIn(4) { // It has Java clients.
		drain = s.between(drainQuiet, 3*time.Second)
	}
	s.after(drain, func() {
		w.sealed = true
		w.sayGoodbye(func() {
			w.exit()
			then()
		})
	})
}

func (w *worker) sayGoodbye(then func()) {
	allSent := func() bool { return !w.broadcaster.Sending() }
	allHungUp := func() bool { return len(w.members) == 0 }
	w.s.pollUntil(allSent, func() {
		if w.legacy || !allSent() {
			then()
			return
		}
		for _, c := range w.members {
			roster := w.newRoster(c)
			c.reply(func() {
				c.peer.instance.tracker.Relayed(w.address, roster, time.Now())
				c.close(goodbye)
			})
		}
		w.s.pollUntil(allHungUp, then)
	})
}

// pollUntil calls then once done holds, or flushTimeout has passed.
func (s *simulation) pollUntil(done func() bool, then func()) {
	deadline := time.Now().Add(flushTimeout)
	s.every(drainPoll, func() bool {
		if !done() && time.Now().Before(deadline) {
			return true
		}
		then()
		return false
	})
}

// exit ends the process. What it has not sent is lost, and so is what a fault has held back.
func (w *worker) exit() {
	w.s.log("%s has ended", w.address)
	w.exited = true
	for _, c := range slices.Clone(w.members) {
		if c.down.blocked() {
			c.down.discard()
		}
		w.hangUp(c)
	}
}
