package worker

import "time"

// Waking up costs a loop several times what reading a small frame does. So a loop with many
// connections rests between its turns, and finds a few sockets ready at once when it looks again.
// A task, such as a push, ends the rest.
const (
	// A turn begins this long after the last for each connection, which is less than a push to it takes.
	// That is the most that resting adds to the wait of a report or a ping.
	turnPerConnection = 5 * time.Microsecond
	maxTurn           = 5 * time.Millisecond
	// minTurn is the precision of Go's timers. A loop whose turns would be shorter does not rest.
	minTurn = time.Millisecond

	// A loop does not rest for alertFor after a drop, whose sender may have many more and waits
	// for each. Nor does it after a read of bulkRead bytes, as that socket would fill up meanwhile.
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

// planRest is called after a read of size bytes. The rest follows the other reads of this turn.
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
