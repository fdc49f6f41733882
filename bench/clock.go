package bench

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"github.com/hotkey/hotkey/bench/internal/trace"
)

const (
	// maxPendingUses is the most uses that are spread over a second at once. Any more come at its end.
	maxPendingUses = 1 << 20
	maxTraceSpan   = 5 * 365 * 24 * time.Hour
)

// A traceClock gives each use its time since the trace began.
//
// If the trace has whole seconds, as an access log does, the uses of each key are
// spread evenly over their second. So no result depends on the order of the lines within it.
type traceClock struct {
	rate   float64 // uses a second, if the trace has no times
	spread bool
	play   func(use trace.Use, now time.Duration)

	uses    int
	start   time.Time
	latest  time.Duration
	same    trace.Use // the last use, and how many in a row were equal to it
	repeats int
	pending []timedUse // the uses of the current second
}

type timedUse struct {
	key  string
	now  time.Duration
	kind trace.Kind
}

func (c *traceClock) add(use trace.Use) error {
	if c.uses == 0 {
		c.start = use.Time
	}
	c.uses++

	now := use.Time.Sub(c.start)
	if c.rate > 0 {
		// The cap keeps a tiny rate from overflowing a Duration.
		nanoseconds := float64(c.uses-1) / c.rate * float64(time.Second)
		now = time.Duration(min(nanoseconds, float64(2*maxTraceSpan)))
	}
	if now > maxTraceSpan && c.rate > 0 {
		return fmt.Errorf("use %d comes more than five years after the first; check --rate", c.uses)
	}
	if now > maxTraceSpan {
		return fmt.Errorf("the trace has times more than five years apart, %v and %v; check them, or --time-field",
			c.start.UTC(), use.Time.UTC())
	}

	if !c.spread {
		c.playAt(use, now)
		return nil
	}
	if use.Time.Unix() != c.same.Time.Unix() {
		c.flush()
	} else if use != c.same {
		c.spreadRepeats()
	}
	c.same = use
	c.repeats++
	return nil
}

// playAt plays a use, and never lets time go back.
func (c *traceClock) playAt(use trace.Use, now time.Duration) {
	c.latest = max(c.latest, now)
	c.play(use, c.latest)
}

func (c *traceClock) spreadRepeats() {
	first := c.same.Time.Sub(c.start)
	span := time.Second
	if c.same.Time.Nanosecond() != 0 { // this one is from a log with finer times
		span = 0
	}
	for i := range c.repeats {
		if len(c.pending) == maxPendingUses {
			c.playPending()
		}
		now := first + span*time.Duration(i)/time.Duration(c.repeats)
		c.pending = append(c.pending, timedUse{key: c.same.Key, now: now, kind: c.same.Kind})
	}
	c.repeats = 0
}

// flush plays the uses that are still waiting.
func (c *traceClock) flush() {
	c.spreadRepeats()
	c.playPending()
}

func (c *traceClock) playPending() {
	slices.SortFunc(c.pending, func(a, b timedUse) int {
		if a.now != b.now {
			return cmp.Compare(a.now, b.now)
		}
		return cmp.Or(cmp.Compare(a.key, b.key), cmp.Compare(a.kind, b.kind))
	})
	for _, p := range c.pending {
		c.playAt(trace.Use{Key: p.key, Kind: p.kind}, p.now)
	}
	c.pending = c.pending[:0]
}
