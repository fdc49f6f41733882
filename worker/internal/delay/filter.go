// Package delay tells a report that is late from one whose sender's clock is wrong.
//
// A report's offset is its arrival on the worker's monotonic clock, less its
// time on the client's clock. The least recent offset of a connection stands
// for no delay at all, whatever the two clocks say.
package delay

import (
	"math"
	"time"
)

// Both are in milliseconds, as reports are.
const (
	maxDelay = 5000
	// The least offset is forgotten after two epochs, so a client whose clock is set back counts again.
	epochLength = 5000
)

// unknown is the least offset while there has been no report.
const unknown = math.MaxInt64

// A Filter judges the reports of one connection. The zero value is ready to use.
type Filter struct {
	now        int64
	least      int64 // the least offset of this epoch and of the last one that had reports
	epochLeast int64 // the least offset of this epoch
	epochEnd   int64
}

// Advance sets the time at which the next reports arrive.
func (f *Filter) Advance(now time.Duration) {
	f.now = now.Milliseconds()
	if f.now < f.epochEnd {
		return
	}

	firstEpoch := f.epochEnd == 0
	if firstEpoch {
		f.least = unknown
	} else if f.epochLeast != unknown {
		f.least = f.epochLeast
	}
	f.epochLeast = unknown
	f.epochEnd = f.now + epochLength
}

// Late takes a report's time in Unix milliseconds, and says whether it is over
// 5 s late. A report without a usable time is never late.
func (f *Filter) Late(sent int64) bool {
	if sent <= 0 {
		return false
	}
	offset := f.now - sent
	if offset < f.epochLeast {
		f.epochLeast = offset
		f.least = min(f.least, offset)
	}
	return offset-f.least > maxDelay
}
