package worker

import "time"

// Waking up costs a loop several times what reading a small frame does. So a loop with many
// connections rests between its turns, and finds a few sockets ready at once when it looks again.
// A task, such as a push, ends the rest.
const (
	// A loop's turns begin turnPerConnection apart for each of its connections, up to maxTurn. A report
	// or a ping can wait that much longer, which is less than a push to those connections takes.
	turnPerConnection = 5 * time.Microsecond
	maxTurn           = 5 * time.Millisecond
	// minTurn is the precision of Go's timers. A loop whose turns would be shorter does not rest.
	minTurn = time.Millisecond

	// A loop stays awake for alertFor after a drop, as the sender may have many more and waits for
	// each. It does the same after a read of bulkRead bytes, as that socket would fill up during a rest.
	alertFor = 100 * time.Millisecond
	bulkRead = readSize / 4
)

// A rest is the state of a loop's resting. Only the loop touches it, except for interrupt.
type rest struct {
	queued     bool
	lastEnded  time.Duration
	alertUntil time.Duration
	interrupt  chan struct{}
}

// planRest is called after a read of size bytes. The loop rests after the other reads of this turn.
func (l *loop) planRest(size int) {
	now := l.read.now
	if l.read.outcomes[removal] > 0 || size >= bulkRead {
		l.rest.alertUntil = now + alertFor
	}
	if l.rest.queued || now < l.rest.alertUntil || l.turnEvery() < minTurn {
		return
	}
	l.rest.queued = l.queue(l.takeRest)
}

func (l *loop) turnEvery() time.Duration {
	return min(time.Duration(len(l.conns))*turnPerConnection, maxTurn)
}

func (l *loop) takeRest() {
	if left := l.rest.lastEnded + l.turnEvery() - l.worker.now(); left > 0 {
		select {
		case <-time.After(left):
		case <-l.rest.interrupt:
		}
	}
	l.rest.lastEnded = l.worker.now()
	l.rest.queued = false
}

// interruptRest ends the loop's rest or, if it is not resting, its next one.
func (l *loop) interruptRest() {
	select {
	case l.rest.interrupt <- struct{}{}:
	default:
	}
}
