package broadcast

import (
	"maps"
	"slices"
	"time"

	"github.com/hotkey/hotkey/proto"
)

const (
	// A snapshot of up to smallState bytes, as the budgets count them, is encoded on the spot.
	smallState = 128 << 10
	// A larger one is shared for shareFor, with the batches that have followed it, up to maxTail bytes.
	shareFor = 5 * time.Second
	maxTail  = 2 << 20
)

// A CatchUp is what a member must be sent before its first batch, in this order.
type CatchUp struct {
	Drops    []byte    // those that the member is known to have missed
	Snapshot *Snapshot // the member must Release it
	Tail     []byte    // what has happened since the snapshot was taken
	Progress []byte    // tells a tracking member how far that has brought it

	Complete bool   // Drops is all that was asked for
	Batch    uint64 // the last batch that all this covers
}

// A sharedSnapshot is a large snapshot that the next joiners will be given too.
type sharedSnapshot struct {
	*Snapshot
	taken time.Time
	tail  []byte // only ever appended to
}

// Join adds a member to a loop. It must then be sent a CatchUp, and only the batches after that.
func (b *Broadcaster) Join(loop int, audience Audience) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.members[loop]++
	if audience != Tracking {
		b.otherMembers++
	}
}

// Leave takes a member from a loop.
func (b *Broadcaster) Leave(loop int, audience Audience) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.members[loop]--
	if audience != Tracking {
		b.otherMembers--
	}
}

// CatchUp returns what brings a member up to date. hello is nil unless the audience is Tracking.
func (b *Broadcaster) CatchUp(audience Audience, hello *proto.Tracking) CatchUp {
	b.mu.Lock()
	defer b.mu.Unlock()
	now := time.Now()

	c := CatchUp{Batch: b.number}
	c.Snapshot, c.Tail = b.snapshot(audience == Java, now)
	c.Snapshot.holders.Add(1)
	if audience != Tracking {
		return c
	}

	c.Progress = progressFrame(b.sent)
	if hello.GetWorker() == b.config.Worker {
		c.Drops, c.Complete = b.log.after(hello.GetProgress())
	} else {
		lookback := min(hello.GetLookback(), time.Hour.Milliseconds()) // more could overflow
		c.Drops, c.Complete = b.log.since(now.Add(-time.Duration(lookback) * time.Millisecond))
	}
	return c
}

// DropsAfter returns the logged drops that have followed the drop with this number.
func (b *Broadcaster) DropsAfter(number uint64) []byte {
	b.mu.Lock()
	defer b.mu.Unlock()
	frames, _ := b.log.after(number)
	return frames
}

func (b *Broadcaster) snapshot(forJava bool, now time.Time) (snapshot *Snapshot, tail []byte) {
	if shared := b.shared[forJava]; shared != nil && now.Sub(shared.taken) < shareFor {
		return shared.Snapshot, slices.Clip(shared.tail)
	}

	s := state{app: b.app, now: now, hot: b.hot.list(now)}
	size := int(b.hot.share.used)
	if forJava {
		s.pins = slices.DeleteFunc(slices.Collect(maps.Keys(b.pins)), b.excludes)
		s.drops = b.log.from(0)
		size += len(s.pins)*keyOverhead + len(s.drops)
	}

	snapshot = new(Snapshot)
	if size <= smallState {
		s.encodeInto(snapshot)
		return snapshot, nil
	}
	b.shared[forJava] = &sharedSnapshot{Snapshot: snapshot, taken: now}
	go s.encodeInto(snapshot)
	return snapshot, nil
}

// extendSnapshots keeps the shared snapshots up to date with a batch.
func (b *Broadcaster) extendSnapshots(batch Batch) {
	for forJava, shared := range b.shared {
		frames := batch.tracking // which plain members can read too
		if forJava {
			frames = batch.java
		}
		if len(shared.tail)+len(frames) > maxTail {
			delete(b.shared, forJava)
		} else {
			shared.tail = append(shared.tail, frames...)
		}
	}
}
