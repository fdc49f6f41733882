package bench

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/hotkey/hotkey/bench/internal/trace"
	"github.com/hotkey/hotkey/rules"
)

// TryOptions say what to try on a trace.
type TryOptions struct {
	Rules []rules.Rule
	// Thresholds, if any, are each tried in place of every rule's own.
	Thresholds []int
	// Rate gives the uses of a trace without times their pace, in uses a second.
	Rate float64
	// Instances is how many share the traffic, each loading a hot key's value once. It defaults to 1.
	Instances int
	// Progress, if set, is told what is going on.
	Progress func(string)
}

// A TryResult is what rules would have done.
type TryResult struct {
	Format    string       `json:"format"`
	Reads     int64        `json:"reads"`
	Unmatched int64        `json:"unmatched_reads"`
	Skipped   int          `json:"skipped_lines"`
	Seconds   float64      `json:"seconds"` // that the trace spans
	Rules     []RuleResult `json:"rules"`   // by rule, then by threshold
	// Evicted is not zero if counters ran out of memory, so that keys may be missing.
	Evicted uint64 `json:"evicted_keys"`
}

// A RuleResult is what one rule would have done at one threshold.
type RuleResult struct {
	Rule      string      `json:"rule"`
	Threshold int         `json:"threshold"`
	Reads     int64       `json:"reads"`
	Served    int64       `json:"served_from_memory"`
	MostHot   int         `json:"most_hot_at_once"`
	HotKeys   []KeyResult `json:"hot_keys"` // most served first
}

// A KeyResult is a key that would have turned hot.
type KeyResult struct {
	Key       string  `json:"key"`
	FirstHot  float64 `json:"first_hot_seconds"` // into the trace
	Served    int64   `json:"served_from_memory"`
	TurnedHot int     `json:"turned_hot"` // how many times
}

// Try runs the real detector over a trace on a simulated clock.
func Try(ctx context.Context, source Trace, o TryOptions) (result TryResult, err error) {
	if o.Instances < 0 || !(o.Rate >= 0) || slices.ContainsFunc(o.Thresholds, func(n int) bool { return n < 1 || n > math.MaxInt32 }) {
		return result, errors.New("thresholds, rate and instances must be positive")
	}
	if o.Rate > 0 {
		source.Format = cmp.Or(source.Format, string(trace.Keys))
	}
	uses, err := source.open()
	if err != nil {
		return result, err
	}
	if untimed := uses.Format == trace.Keys; untimed != (o.Rate > 0) {
		return result, fmt.Errorf(`the trace reads as format %q: give --rate if and only if it is one key a line; a CSV needs a header that names "time" and "key"`, uses.Format)
	}
	if len(o.Thresholds) == 0 {
		o.Thresholds = []int{0}
	}
	var worlds []*world
	for _, threshold := range o.Thresholds {
		w, err := newWorld(o.Rules, threshold, max(1, o.Instances))
		if err != nil {
			return result, err
		}
		defer w.close()
		worlds = append(worlds, w)
	}
	clock := &clock{rate: o.Rate, play: func(use trace.Use, now time.Duration) {
		matched := false
		for _, w := range worlds {
			matched = w.play(use, now)
		}
		if result.Seconds = now.Seconds(); !use.Write {
			if result.Reads++; !matched {
				result.Unmatched++
			}
		}
	}}
	if err := each(ctx, uses, o.Progress, clock.add); err != nil {
		return result, err
	}
	clock.flush()
	result.Format, result.Skipped, result.Rules = string(uses.Format), uses.Skipped, []RuleResult{}
	for i := range o.Rules {
		for _, w := range worlds {
			result.Rules = append(result.Rules, w.rules[i].result())
		}
	}
	for _, w := range worlds {
		result.Evicted += w.counter.Sweep(0).Evicted
	}
	return result, nil
}

// A clock gives each use its time since the trace began. Uses stamped with the
// same whole second, as in an access log, are spread evenly over it.
type clock struct {
	rate   float64
	play   func(trace.Use, time.Duration)
	n      int
	start  time.Time
	latest time.Duration
	second []trace.Use
	exact  bool // the trace has fractions of seconds
}

func (c *clock) add(use trace.Use) error {
	const maxSpread, maxSpan = 1 << 20, 5 * 365 * 24 * time.Hour
	if c.n++; c.n == 1 {
		c.start = use.Time
	}
	if c.exact = c.exact || use.Time.Nanosecond() != 0; len(c.second) > 0 && !use.Time.Equal(c.second[0].Time) || len(c.second) == maxSpread {
		c.flush()
	}
	now := use.Time.Sub(c.start)
	if c.rate > 0 {
		now = time.Duration(min(float64(c.n-1)/c.rate*float64(time.Second), float64(2*maxSpan)))
	}
	switch {
	case now > maxSpan:
		return fmt.Errorf("use %d comes more than five years after the first; check the trace's times, or --rate", c.n)
	case c.rate > 0 || c.exact:
		c.advance(use, now)
	default:
		c.second = append(c.second, use)
	}
	return nil
}

func (c *clock) advance(use trace.Use, now time.Duration) {
	c.latest = max(c.latest, now)
	c.play(use, c.latest)
}

func (c *clock) flush() {
	for i, use := range c.second {
		now := use.Time.Sub(c.start)
		if !c.exact {
			now += time.Second * time.Duration(i) / time.Duration(len(c.second))
		}
		c.advance(use, now)
	}
	c.second = c.second[:0]
}
