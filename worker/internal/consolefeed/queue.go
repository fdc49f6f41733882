package consolefeed

import "github.com/hotkey/hotkey/internal/feed"

const (
	// A frame ends at this many keys, or this many bytes of them. Escaped twice over, that still fits.
	maxFrameKeys = 1000
	maxFrameText = 256 << 10

	maxQueueBytes = 8 << 20
	keyOverhead   = 128 // about what a queued key takes besides its text
)

// A queue holds the keys that the console has not been sent.
type queue struct {
	keys  []feed.Key
	bytes int
}

// add says whether there was room for k.
func (q *queue) add(k feed.Key) bool {
	size := len(k.Key) + keyOverhead
	if q.bytes+size > maxQueueBytes {
		return false
	}
	q.keys = append(q.keys, k)
	q.bytes += size
	return true
}

// takeFrame removes and returns the keys for one frame.
func (q *queue) takeFrame() []feed.Key {
	n := q.frameLength()
	frame := q.keys[:n:n]
	for _, k := range frame {
		q.bytes -= len(k.Key) + keyOverhead
	}
	q.keys = q.keys[n:]
	if len(q.keys) == 0 {
		q.keys = nil // lets go of the array that a burst has grown
	}
	return frame
}

// frameLength returns how many of the first keys go into one frame.
func (q *queue) frameLength() int {
	text := 0
	afterRemoval := false
	for i, k := range q.keys {
		full := i == maxFrameKeys || text >= maxFrameText
		// The console reads a frame's removals last, so a key that turned hot after one needs the next frame.
		outOfOrder := afterRemoval && !k.Remove
		if full || outOfOrder {
			return i
		}
		text += len(k.Key)
		afterRemoval = k.Remove
	}
	return len(q.keys)
}
