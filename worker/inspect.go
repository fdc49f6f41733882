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

// inspect closes the connections that have overstayed, and then those that hold too much.
func (l *loop) inspect() {
	now := l.worker.now()
	for c := range l.conns {
		if why := l.overstayed(c, now); why != noFault {
			l.close(c, why)
		} else if len(c.partial) == 0 {
			c.partial = nil
		}
	}
	sharers := map[*app]int64{}
	for c := range l.stalled {
		sharers[c.app]++
	}
	// An app's stalled connections hold the same batches, so they share the cost.
	held := func(c *conn) int64 {
		own := cap(c.partial) + cap(c.unsent)*int(unsafe.Sizeof(c.partial)) + c.socket.OutboundBuffered()
		return int64(own) + c.snapshot + (c.backlog-c.snapshot)/max(1, sharers[c.app])
	}
	var total int64
	for c := range l.conns {
		total += held(c)
	}
	if total > l.budget() {
		for _, c := range slices.SortedFunc(maps.Keys(l.conns), func(a, b *conn) int { return cmp.Compare(held(b), held(a)) }) {
			total -= held(c)
			if l.close(c, bufferBudget); total <= l.budget() {
				break
			}
		}
	}
	l.grown = 0
	l.buffered.Store(uint64(total))
	l.inspected.Store(int64(now))
}

func (l *loop) overstayed(c *conn, now time.Duration) reason {
	limits := &l.worker.config.Limits
	switch {
	case c.app == nil && now-c.opened > limits.HelloTimeout:
		return helloTimeout
	case c.app != nil && !c.app.policy.Load().lock.Admits(c.token):
		return badToken
	case len(c.partial) > 0 && now-c.partialSince > limits.FrameTimeout:
		return frameTimeout
	case now-c.active > limits.IdleTimeout:
		return idleTimeout
	case c.backlog-c.snapshot > limits.MaxBacklog:
		return slowReader
	}
	return noFault
}
