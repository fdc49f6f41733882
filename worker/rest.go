package worker

import "time"

// Waking up costs a loop several times what reading a small frame does. So a loop with many
// connections rests between its turns, and finds a few sockets ready at once when it looks again.
// A task, such as a push, ends the rest.
const (
	// turnEvery is the most that resting adds to the wait of a report or a ping.
	turnEvery = 2 * time.Millisecond
	// With fewer connections, a turn would seldom find more than one ready.
	minRestingConnections = 100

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
	if l.rest.queued || now < l.rest.alertUntil || len(l.conns) < minRestingConnections {
		return
	}
	l.rest.queued = l.queue(l.takeRest)
}

func (l *loop) takeRest() {
	if left := l.rest.lastEnded + turnEvery - l.worker.now(); left > 0 {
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
