package logs

import (
	"bytes"
	"io"
	"sync"
	"time"
)

const (
	// maxQueued bounds the bytes that wait in a Queue. The newest write is kept whatever its size.
	maxQueued = 1 << 20
	// retryEvery is how often a write that has failed is tried again.
	retryEvery = 100 * time.Millisecond

	// Close waits in steps, so that a pause of the whole process, as under a CPU limit, uses up only one.
	closeStep  = 10 * time.Millisecond
	closeSteps = 20
)

// A Queue is a writer that never waits and never fails. It passes what it is given on to an
// output that may do both, such as a full pipe, a closed pipe or a full disk.
// When too much is waiting, it drops the oldest lines.
type Queue struct {
	output io.Writer
	notice func(dropped int) []byte

	wake    chan struct{} // something has been queued
	closing chan struct{} // closed when Close begins
	gaveUp  chan struct{} // closed when Close returns
	drained chan struct{} // closed when run returns

	mu      sync.Mutex
	writes  [][]byte // oldest first
	size    int      // of writes, in bytes
	dropped int      // lines, since the last notice
}

// NewQueue returns a Queue that writes to output until Close.
// In place of dropped lines it writes what notice returns for their number.
func NewQueue(output io.Writer, notice func(dropped int) []byte) *Queue {
	q := &Queue{
		output:  output,
		notice:  notice,
		wake:    make(chan struct{}, 1),
		closing: make(chan struct{}),
		gaveUp:  make(chan struct{}),
		drained: make(chan struct{}),
	}
	go q.run()
	return q
}

// Write queues a copy of p.
func (q *Queue) Write(p []byte) (int, error) {
	if len(p) == 0 {
		return 0, nil
	}

	q.mu.Lock()
	q.writes = append(q.writes, bytes.Clone(p))
	q.size += len(p)
	q.mu.Unlock()
	q.shrinkTo(maxQueued)

	select {
	case q.wake <- struct{}{}:
	default:
	}
	return len(p), nil
}

// Close waits for up to 200 ms until all has been written. Call it once.
func (q *Queue) Close() {
	close(q.closing)
	defer close(q.gaveUp)

	for step := range closeSteps {
		if step == closeSteps/2 {
			q.shrinkTo(0) // The last write says why the process ends, so a slow output gets that one.
		}
		select {
		case <-q.drained:
			return
		case <-time.After(closeStep):
		}
	}
}

// shrinkTo drops the oldest writes until the rest fit in size bytes, or only one is left.
func (q *Queue) shrinkTo(size int) {
	q.mu.Lock()
	defer q.mu.Unlock()
	for q.size > size && len(q.writes) > 1 {
		q.dropped += bytes.Count(q.pop(), []byte("\n"))
	}
}

// pop removes the oldest write. The caller holds q.mu.
func (q *Queue) pop() []byte {
	oldest := q.writes[0]
	q.writes[0] = nil
	q.writes = q.writes[1:]
	q.size -= len(oldest)
	return oldest
}

// take returns the oldest write, or nil, and the number of lines that were dropped before it.
func (q *Queue) take() (text []byte, dropped int) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if len(q.writes) == 0 {
		return nil, 0
	}
	dropped = q.dropped
	q.dropped = 0
	return q.pop(), dropped
}

func (q *Queue) run() {
	defer close(q.drained)
	for {
		select {
		case <-q.wake:
			q.drain()
		case <-q.closing:
			q.drain()
			return
		}
	}
}

func (q *Queue) drain() {
	for {
		text, dropped := q.take()
		if text == nil {
			return
		}
		if dropped > 0 {
			q.deliver(q.notice(dropped))
		}
		q.deliver(text)
	}
}

// deliver treats an output that fails like one that blocks: it holds on to the
// rest of text until that is taken. So a disk that fills up leaves no half line.
func (q *Queue) deliver(text []byte) {
	for {
		n, err := q.output.Write(text)
		if err == nil {
			return
		}
		text = text[n:]

		select {
		case <-time.After(retryEvery):
		case <-q.gaveUp:
			return
		}
	}
}
