package broadcast

import (
	"bytes"
	"sync/atomic"
	"time"

	"github.com/hotkey/hotkey/proto"
)

// A Snapshot is the pushes that bring a late joiner up to date. A large one is
// encoded on a goroutine of its own, and many members share it.
type Snapshot struct {
	frames  atomic.Pointer[[]byte]
	holders atomic.Int64
}

// Frames returns the snapshot, or false while it is being encoded.
func (s *Snapshot) Frames() (frames []byte, ready bool) {
	if p := s.frames.Load(); p != nil {
		return *p, true
	}
	return nil, false
}

// Cost returns one holder's part of the snapshot's memory.
func (s *Snapshot) Cost() int64 {
	frames, _ := s.Frames()
	return int64(len(frames)) / max(1, s.holders.Load())
}

// Release is called by each member that was given the snapshot, once it has been written or given up.
func (s *Snapshot) Release() { s.holders.Add(-1) }

// A state is a copy of what a snapshot is encoded from.
type state struct {
	app []byte
	now time.Time
	hot []HotKey

	// Only for Java.
	pins  []string
	drops []byte // from the dropLog
}

func (s state) encodeInto(snapshot *Snapshot) {
	encoder := proto.NewBatch(proto.Type_PUSH, "")
	s.encodeDrops(encoder)

	// A time of zero keeps Java from logging each of these as late.
	record := proto.Record{App: s.app, Count: 1}
	for _, key := range s.pins {
		record.Key = append(record.Key[:0], key...)
		encoder.Add(&record)
	}
	for _, h := range s.hot {
		record.Key = append(record.Key[:0], h.Key...)
		record.Type = h.Type
		record.Count = h.Count
		record.Time = h.Since.UnixMilli()
		record.TTL = max(1, h.Until().Sub(s.now).Milliseconds())
		encoder.Add(&record)
	}
	snapshot.frames.Store(new(encoder.Take()))
}

// encodeDrops adds one push for each key that has been dropped, unless a later part of the snapshot
// names the key. That clears its value in Java too.
func (s state) encodeDrops(encoder *proto.Batch) {
	if len(s.drops) == 0 {
		return
	}
	stillHot := s.droppedKeys()
	for _, key := range s.pins {
		delete(stillHot, key)
	}
	for _, h := range s.hot {
		delete(stillHot, h.Key)
	}

	record := proto.Record{App: s.app, Count: 1, Invalidate: true}
	for key, hot := range stillHot {
		record.Key = append(record.Key[:0], key...)
		record.Remove = !hot
		encoder.Add(&record)
	}
}

// droppedKeys returns the keys of the drops that only this worker has carried, and whether each is hot now.
func (s state) droppedKeys() map[string]bool {
	keys := map[string]bool{}
	frames := proto.NewReader(bytes.NewReader(s.drops))
	var r proto.Record
	for {
		frame, err := frames.Read()
		if err != nil {
			return keys // the end: we encoded these frames ourselves
		}
		for frame.Next(&r) {
			// Java hears of a copied removal from its other workers, but the replay of an earlier invalidation must not undo it.
			_, droppedBefore := keys[string(r.Key)]
			if !r.Copy || droppedBefore {
				keys[string(r.Key)] = !r.Remove && r.Time+r.TTL > s.now.UnixMilli()
			}
		}
	}
}
