// Package delay tells a report that is late from one whose sender's clock is wrong.
//
// A report's offset is its arrival on the worker's monotonic clock, less its
// time on the client's clock. The smallest offset that a connection has shown lately stands
// for no delay at all, whatever the two clocks say.
package delay

import (
	"math"
	"time"
)

// Both are in milliseconds, as reports are.
const (
	maxDelay = 5000
	// The smallest offset is forgotten after two epochs, so a client whose clock is set back counts again.
	epochLength = 5000
)

// unknown is the smallest offset while there has been no report.
const unknown = math.MaxInt64

// A Filter judges the reports of one connection. The zero value is ready to use.
type Filter struct {
	now       int64
	minOffset int64 // the smallest offset of this epoch and of the last one that had reports
	epochMin  int64 // the smallest offset of this epoch
	epochEnd  int64
}

// Advance sets the time at which the next reports arrive.
func (f *Filter) Advance(now time.Duration) {
	f.now = now.Milliseconds()
	if f.now < f.epochEnd {
		return
	}

	firstEpoch := f.epochEnd == 0
	if firstEpoch {
		f.minOffset = unknown
	} else if f.epochMin != unknown {
		f.minOffset = f.epochMin
	}
	f.epochMin = unknown
	f.epochEnd = f.now + epochLength
}

// Late takes a report's time in Unix milliseconds, and says whether it is over
// 5 s late. A report without a usable time is never late.
func (f *Filter) Late(sent int64) bool {
	if sent <= 0 {
		return false
	}
	offset := f.now - sent
	if offset < f.epochMin {
		f.epochMin = offset
		f.minOffset = min(f.minOffset, offset)
	}
	return offset-f.minOffset > maxDelay
}
