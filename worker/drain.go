package worker

import (
	"sync"
	"time"

	"github.com/hotkey/hotkey/proto"
	"github.com/hotkey/hotkey/worker/internal/broadcast"
)

// A worker that has left etcd stops in three steps:
//
//  1. drain serves on while clients move to the other workers.
//  2. seal stops reading, so that no more drops are confirmed.
//  3. sayGoodbye waits for the last pushes, and then tells the tracking clients
//     that they have missed nothing. So they keep their values.
const (
	drainPoll = 20 * time.Millisecond
	// drainQuiet is longer than a Java client's pause between reports.
	drainQuiet = 750 * time.Millisecond
	// maxGoDrain is how long plain Go clients are waited for. They follow etcd,
	// so one that still reports by then has no other worker.
	maxGoDrain = 1500 * time.Millisecond
	// flushTimeout is how long the last pushes have to leave, and then the goodbye.
	flushTimeout = time.Second
)

// drain waits for the clients to move. Java clients read the list of workers only every 30 s.
// Tracking clients are not waited for: they move at once, or else with the goodbye.
func (w *Worker) drain() {
	start := w.now()
	quietSince := func(last time.Duration) bool { return w.now()-max(start, last) >= drainQuiet }
	if n := w.totals().javaClients; n > 0 {
		w.log.Info("waiting for Java clients to move", "clients", n, "at_most", w.config.DrainTimeout)
	}

	waitUntil(w.config.DrainTimeout, func() bool {
		t := w.totals()
		javaMoved := t.javaClients == 0 && quietSince(t.lastJavaReport)
		goMoved := quietSince(t.lastPlainReport) || w.now()-start >= maxGoDrain
		return w.connections.Load() == 0 || (javaMoved && goMoved)
	})
}

// seal returns once nothing adds to the push queues any more. What etcd brings
// from now on reaches the clients from there, and through the other workers.
func (w *Worker) seal() {
	w.sealed.Store(true)
	w.onEachLoop(func(*loop) {}) // waits for the reads under way
}

func (w *Worker) sayGoodbye() {
	if sent := waitUntil(flushTimeout, func() bool { return !w.apps.sending() }); !sent {
		return // some drops will never be sent, so the clients must take this for a crash
	}

	w.onEachLoop(func(l *loop) {
		for c := range l.conns {
			if c.app != nil && c.audience == broadcast.Tracking {
				c.toldGoodbye = true
				l.awaitedHangUps.Add(1)
				l.send(c, w.goodbyeTo(c))
			}
		}
	})

	// Closing a socket with unread reports resets it, which could lose the goodbye. So the clients hang up first.
	waitUntil(flushTimeout, func() bool {
		t := w.totals()
		return t.stalled == 0 && t.awaitedHangUps == 0
	})
}

// goodbyeTo returns the last frame for a tracking client. It has the roster if that has changed since
// the last pong, as a client without etcd may have no other worker to tell it of this one's successor.
func (w *Worker) goodbyeTo(c *conn) []byte {
	e := proto.NewEnvelope(proto.Type_EMPTY, "")
	e.Goodbye = new(true)
	plain, _ := proto.Encode(e) // a constant
	if roster := c.app.policy.Load().roster; roster != c.roster && w.followsEtcd() {
		e.Status = &proto.Status{Roster: roster}
		if frame, err := proto.Encode(e); err == nil { // An address may hold the delimiter.
			return frame
		}
	}
	return plain
}

// onEachLoop runs task on every loop that has had a connection, and waits for that.
func (w *Worker) onEachLoop(task func(*loop)) {
	var running sync.WaitGroup
	for _, l := range w.loops {
		running.Add(1)
		queued := l.do(func() {
			defer running.Done()
			task(l)
		})
		if !queued {
			running.Done()
		}
	}
	running.Wait()
}

// waitUntil polls done until it holds or timeout has passed, and says whether it holds.
func waitUntil(timeout time.Duration, done func() bool) bool {
	deadline := time.Now().Add(timeout)
	for !done() {
		if time.Now().After(deadline) {
			return false
		}
		time.Sleep(drainPoll)
	}
	return true
}
