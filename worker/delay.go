package worker

import (
	"math"
	"time"
)

const (
	maxDelay = 5 * time.Second
	// A client's clock may be set back. Its reports count again after two of these.
	offsetEpoch = 5 * time.Second
)

// A delayJudge tells a late report from a wrong clock. A report's offset is
// its arrival on our monotonic clock less its time on the client's. The least
// recent offset stands for no delay at all, whatever the clocks say.
type delayJudge struct {
	now        int64 // all in milliseconds
	least      int64 // over this epoch and the last that had reports
	epochLeast int64
	epochEnd   int64
}

func (d *delayJudge) advance(now time.Duration) {
	d.now = now.Milliseconds()
	if d.now < d.epochEnd {
		return
	}
	if d.epochEnd == 0 {
		d.least = math.MaxInt64
	} else if d.epochLeast != math.MaxInt64 {
		d.least = d.epochLeast
	}
	d.epochLeast, d.epochEnd = math.MaxInt64, d.now+offsetEpoch.Milliseconds()
}

// late takes a report's time in Unix milliseconds. One without a usable time is never late.
func (d *delayJudge) late(sent int64) bool {
	if sent <= 0 {
		return false
	}
	offset := d.now - sent
	if offset < d.epochLeast {
		d.epochLeast, d.least = offset, min(d.least, offset)
	}
	return offset-d.least > int64(maxDelay/time.Millisecond)
}
