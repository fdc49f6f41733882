package broadcast

import (
	"sort"
	"time"
)

const (
	// keepDrops covers a Java client that needs two of its 30 s rounds to find the worker.
	keepDrops = 2 * time.Minute
	markSize  = 48
)

// A dropLog is an app's recent drops, as the frames that carried them. Those
// who have missed some are sent a slice of it, which costs no encoding and no memory.
type dropLog struct {
	frames []byte // only ever appended to and resliced, so a slice of it stays valid
	marks  []mark // one for each batch in frames
	end    int64  // the bytes that have ever been added
	share  share

	// What has been cut off: the number and the time of the last such drop.
	lost   uint64
	lostAt time.Time
}

// A mark describes one batch.
type mark struct {
	start  int64  // the bytes that had been added before it
	number uint64 // of its last drop
	at     time.Time
}

// add appends a batch. If memory is short, the oldest make room.
func (l *dropLog) add(frames []byte, number uint64, now time.Time) {
	for !l.share.take(len(frames) + markSize) {
		if len(l.marks) == 0 {
			l.lost, l.lostAt = number, now
			return
		}
		l.cutOldest()
	}
	l.marks = append(l.marks, mark{start: l.end, number: number, at: now})
	l.frames = append(l.frames, frames...)
	l.end += int64(len(frames))
}

func (l *dropLog) cutOldest() {
	rest := l.from(1)
	l.share.release(len(l.frames) - len(rest) + markSize)
	l.lost, l.lostAt = l.marks[0].number, l.marks[0].at

	l.frames = l.frames[len(l.frames)-len(rest):]
	l.marks = l.marks[1:]
	if len(l.marks) == 0 {
		l.frames, l.marks = nil, nil
	}
}

// cutBefore forgets the batches that were sent before t.
func (l *dropLog) cutBefore(t time.Time) {
	for len(l.marks) > 0 && l.marks[0].at.Before(t) {
		l.cutOldest()
	}
}

// from returns the frames from batch i on.
func (l *dropLog) from(i int) []byte {
	if i == len(l.marks) {
		return nil
	}
	n := len(l.frames)
	return l.frames[n-int(l.end-l.marks[i].start) : n : n]
}

// after returns the drops with a higher number, and whether those are all that there have been.
func (l *dropLog) after(number uint64) (frames []byte, complete bool) {
	i := sort.Search(len(l.marks), func(i int) bool { return l.marks[i].number > number })
	return l.from(i), number >= l.lost
}

// since returns the drops that were sent after t, and whether those are all that there have been.
func (l *dropLog) since(t time.Time) (frames []byte, complete bool) {
	i := sort.Search(len(l.marks), func(i int) bool { return l.marks[i].at.After(t) })
	return l.from(i), !l.lostAt.After(t)
}
