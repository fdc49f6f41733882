package broadcast

import (
	"slices"
	"time"

	"github.com/hotkey/hotkey/proto"
)

// A Batch is encoded events. Its frames must not be changed.
type Batch struct {
	Number   uint64
	tracking []byte
	plain    []byte
	java     []byte
}

// For returns the frames for an audience, or nil if the batch has nothing for it.
func (b Batch) For(audience Audience) []byte {
	switch audience {
	case Tracking:
		return b.tracking
	case Plain:
		return b.plain
	default:
		return b.java
	}
}

// A push is an event as it goes on the wire.
type push struct {
	action Action
	record proto.Record
}

// nextBatch takes events off the queue, applies them, and encodes them.
func (b *Broadcaster) nextBatch(now time.Time) Batch {
	pushes := b.takePushes(now)
	hasDrops := b.sent < b.accepted-b.queuedDrops
	b.sent = b.accepted - b.queuedDrops

	batch := Batch{Number: b.number + 1}
	batch.tracking = b.encoder.Take()
	batch.plain = encodeFor(Plain, pushes, batch.tracking)
	batch.java = encodeFor(Java, pushes, batch.tracking)

	if hasDrops {
		progress := progressFrame(b.sent)
		batch.tracking = append(batch.tracking, progress...) // leaves the frames of the other audiences as they are
		b.log.add(append(encode(pushes, keepForReplay), progress...), b.sent, now)
	}
	b.extendSnapshots(batch)
	return batch
}

// encodeFor returns an audience's frames. It reuses those of tracking members if both are sent the same pushes.
func encodeFor(audience Audience, pushes []push, tracking []byte) []byte {
	differs := func(p push) bool { return audience.isSent(p.action) != Tracking.isSent(p.action) }
	if !slices.ContainsFunc(pushes, differs) {
		return tracking
	}
	return encode(pushes, func(p *push) bool { return audience.isSent(p.action) })
}

// takePushes takes a batch's worth of events off the queue and applies them.
// It leaves those for tracking members in b.encoder.
func (b *Broadcaster) takePushes(now time.Time) (pushes []push) {
	for size := 0; len(b.queue) > 0 && size < maxBatch; {
		e := b.dequeue()
		size += len(e.Key) + len(b.app) + recordOverhead

		if !e.Action.isDrop() && b.excludes(e.Key) {
			continue
		}
		p := push{action: e.Action, record: b.recordOf(e, now)}
		if Tracking.isSent(e.Action) {
			if safe := b.encoder.Add(&p.record); !safe {
				b.config.Counts().Withheld.Add(1)
				continue
			}
		}
		b.apply(e, now)
		pushes = append(pushes, p)
	}
	if len(b.queue) == 0 {
		b.queue = nil // lets go of what a burst has grown
		b.invalidating = nil
	}
	return pushes
}

func (b *Broadcaster) recordOf(e Event, now time.Time) proto.Record {
	r := proto.Record{
		Key:      []byte(e.Key),
		App:      b.app,
		Time:     now.UnixMilli(),
		Type:     e.Type,
		Count:    max(e.Count, 1),
		Remove:   e.Action.cools(),
		Copy:     e.Copy || e.Action == RemoveInEtcd,
		Revision: e.Revision,
		Pattern:  e.Pattern,
	}
	if e.Action == Invalidate {
		// Java drops a value on any push. But a plain push would also make a cold
		// key hot there, so such a key is invalidated by a removal.
		r.Invalidate = true
		r.TTL = max(e.HotFor, b.hot.timeLeft(e.Key, now)).Milliseconds()
		_, pinned := b.pins[e.Key]
		isCold := r.TTL <= 0 && !pinned
		r.Remove = isCold || b.excludes(e.Key)
	}
	return r
}

// apply keeps the hot set in step with what members are told.
func (b *Broadcaster) apply(e Event, now time.Time) {
	switch {
	case e.Action == Hot:
		counts := b.config.Counts()
		counts.Pushed.Add(1)
		if !b.hot.put(HotKey{Key: e.Key, Since: now, Rule: e.Rule, Count: e.Count, Type: e.Type}) {
			counts.Unremembered.Add(1)
		}
		b.config.Changed(e, now)
	case e.Action.cools():
		// An event that was ahead in the queue may have made the key hot again.
		hotAgain := b.hot.delete(e.Key)
		if hotAgain || e.wasHot {
			b.config.Changed(e, now)
		}
	}
}

// keepForReplay picks the drops. The copy of a removal becomes an invalidation: by
// the time that it is replayed, the key's own worker may have made the key hot again.
func keepForReplay(p *push) bool {
	if p.action == Remove && p.record.Copy {
		p.record.Invalidate = true
	}
	return p.action.isDrop()
}

// encode returns the frames of the pushes that keep picks. keep is given a copy, which it may change.
func encode(pushes []push, keep func(*push) bool) []byte {
	encoder := proto.NewBatch(proto.Type_PUSH, "")
	for _, p := range pushes {
		if keep(&p) {
			encoder.Add(&p.record)
		}
	}
	return encoder.Take()
}

func progressFrame(number uint64) []byte {
	e := proto.NewEnvelope(proto.Type_EMPTY, "")
	e.Progress = &number
	frame, _ := proto.Encode(e) // a number cannot hold the delimiter
	return frame
}
