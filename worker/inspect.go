package worker

import (
	"cmp"
	"maps"
	"slices"
	"time"
	"unsafe"

	"github.com/hotkey/hotkey/proto"
)

// budget is the loop's share of the buffer memory, but enough for the largest frame.
func (l *loop) budget() int64 {
	return max(l.worker.config.MaxBufferMemory/int64(len(l.worker.loops)), 2*proto.MaxFrame)
}

// inspect closes the connections that have broken a limit, and then those that hold too much memory.
func (l *loop) inspect() {
	now := l.worker.now()
	for c := range l.conns {
		if why := l.brokenLimit(c, now); why != noFault {
			l.close(c, why)
			continue
		}
		if len(c.partial) == 0 {
			c.partial = nil // an idle connection holds no buffer
		}
		if c.rulesUnknown {
			l.catchUpSilentJava(c, now)
		}
		l.sendExempt(c)
	}
	l.buffered.Store(uint64(l.enforceBudget()))
	l.grown = 0
	l.inspected.Store(int64(now))
}

// enforceBudget closes the connections that hold most until the rest fit, and returns what those hold.
func (l *loop) enforceBudget() (total int64) {
	stalledOf := map[*app]int64{}
	for c := range l.stalled {
		stalledOf[c.app]++
	}
	held := func(c *conn) int64 {
		own := cap(c.partial) + cap(c.unsent)*int(unsafe.Sizeof(outgoing{})) + c.socket.OutboundBuffered()
		// An app's stalled connections hold the same batches, so they share the cost.
		return int64(own) + c.snapshotCost() + c.lag/max(1, stalledOf[c.app])
	}

	var snapshots int64
	for c := range l.conns {
		total += held(c)
		snapshots += c.snapshotCost()
	}
	// One snapshot can be larger than a loop's share, so it may take what the other loops leave.
	limit := l.budget() + min(snapshots, l.leftByOthers())
	if total <= limit {
		return total
	}
	largestFirst := func(a, b *conn) int { return cmp.Compare(held(b), held(a)) }
	for _, c := range slices.SortedFunc(maps.Keys(l.conns), largestFirst) {
		total -= held(c)
		l.close(c, bufferBudget)
		if total <= limit {
			break
		}
	}
	return total
}

// leftByOthers returns how much of the other loops' shares was unused when they were last inspected.
func (l *loop) leftByOthers() (left int64) {
	for _, other := range l.worker.loops {
		if other != l {
			left += other.budget() - int64(other.buffered.Load())
		}
	}
	return max(0, left)
}

// snapshotCost returns c's part of the snapshots that it has yet to be sent.
func (c *conn) snapshotCost() (cost int64) {
	for _, out := range c.unsent {
		if out.snapshot != nil {
			cost += out.snapshot.Cost()
		}
	}
	return cost
}

func (l *loop) brokenLimit(c *conn, now time.Duration) reason {
	limits := &l.worker.config.Limits
	switch {
	case c.app == nil && now-c.opened > limits.HelloTimeout:
		return helloTimeout
	case c.app != nil && !c.app.policy.Load().Tokens.Admits(c.token):
		return badToken
	case len(c.partial) > 0 && now-c.partialSince > limits.FrameTimeout:
		return frameTimeout
	case now-c.active > limits.IdleTimeout:
		return idleTimeout
	case c.lag > limits.MaxBacklog:
		return slowReader
	}
	return noFault
}
