package bench

import (
	"fmt"
	"time"

	"github.com/hotkey/hotkey/bench/internal/trace"
)

const (
	// maxPendingUses is the most uses that are spread over a second at once.
	maxPendingUses = 1 << 20
	maxTraceSpan   = 5 * 365 * 24 * time.Hour
)

// A traceClock gives each use its time since the trace began. Uses stamped with
// the same whole second, as in an access log, are spread evenly over it.
type traceClock struct {
	rate float64 // uses a second, if the trace has no times
	play func(use trace.Use, now time.Duration)

	uses         int
	start        time.Time
	latest       time.Duration
	pending      []trace.Use // the uses of the current second, until their number is known
	hasFractions bool        // The trace's times are finer than seconds, so nothing is spread.
}

func (c *traceClock) add(use trace.Use) error {
	if c.uses == 0 {
		c.start = use.Time
	}
	c.uses++
	if use.Time.Nanosecond() != 0 {
		c.hasFractions = true
	}

	secondEnded := len(c.pending) > 0 && !use.Time.Equal(c.pending[0].Time)
	if secondEnded || len(c.pending) == maxPendingUses {
		c.flush()
	}

	now := use.Time.Sub(c.start)
	if c.rate > 0 {
		// The cap keeps a tiny rate from overflowing a Duration.
		nanoseconds := float64(c.uses-1) / c.rate * float64(time.Second)
		now = time.Duration(min(nanoseconds, float64(2*maxTraceSpan)))
	}
	if now > maxTraceSpan {
		return fmt.Errorf("use %d comes more than five years after the first; check the trace's times, or --rate", c.uses)
	}

	if c.rate > 0 || c.hasFractions {
		c.playAt(use, now)
	} else {
		c.pending = append(c.pending, use)
	}
	return nil
}

// playAt plays a use, and never lets time go back.
func (c *traceClock) playAt(use trace.Use, now time.Duration) {
	c.latest = max(c.latest, now)
	c.play(use, c.latest)
}

// flush plays the pending uses.
func (c *traceClock) flush() {
	for i, use := range c.pending {
		now := use.Time.Sub(c.start)
		if !c.hasFractions {
			now += time.Second * time.Duration(i) / time.Duration(len(c.pending))
		}
		c.playAt(use, now)
	}
	c.pending = c.pending[:0]
}
