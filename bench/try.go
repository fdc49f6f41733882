package bench

import (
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

func (o TryOptions) check() error {
	badRate := o.Rate < 0 || math.IsNaN(o.Rate)
	badThreshold := slices.ContainsFunc(o.Thresholds, func(n int) bool { return n < 1 || n > math.MaxInt32 })
	if badRate || badThreshold || o.Instances < 0 {
		return errors.New("thresholds, rate and instances must be positive")
	}
	return nil
}

// variants returns the lists of rules to try: one for each threshold, or else the rules as they are.
func (o TryOptions) variants() [][]rules.Rule {
	if len(o.Thresholds) == 0 {
		return [][]rules.Rule{o.Rules}
	}

	var variants [][]rules.Rule
	for _, threshold := range o.Thresholds {
		list := slices.Clone(o.Rules)
		for i := range list {
			list[i].Threshold = threshold
		}
		variants = append(variants, list)
	}
	return variants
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
	if err := o.check(); err != nil {
		return result, err
	}
	uses, err := openTimed(source, o.Rate)
	if err != nil {
		return result, err
	}

	var simulations []*simulation
	for _, list := range o.variants() {
		s, err := newSimulation(list, max(1, o.Instances))
		if err != nil {
			return result, err
		}
		defer s.close()
		simulations = append(simulations, s)
	}

	play := func(use trace.Use, now time.Duration) {
		matched := false
		for _, s := range simulations {
			matched = s.play(use, now) // They all agree, since only their thresholds differ.
		}

		result.Seconds = now.Seconds()
		if use.Write {
			return
		}
		result.Reads++
		if !matched {
			result.Unmatched++
		}
	}
	clock := &traceClock{rate: o.Rate, play: play}
	if err := eachUse(ctx, uses, o.Progress, clock.add); err != nil {
		return result, err
	}
	clock.flush()

	result.Format = string(uses.Format)
	result.Skipped = uses.Skipped
	result.Rules = []RuleResult{}
	for i := range o.Rules {
		for _, s := range simulations {
			result.Rules = append(result.Rules, s.rules[i].result())
		}
	}
	for _, s := range simulations {
		result.Evicted += s.evicted()
	}
	return result, nil
}

// openTimed opens a trace whose uses get their times either from the trace or from rate, but not both.
func openTimed(source Trace, rate float64) (*trace.Reader, error) {
	hasRate := rate > 0
	if hasRate && source.Format == "" {
		source.Format = string(trace.Keys)
	}
	uses, err := source.open()
	if err != nil {
		return nil, err
	}

	needsRate := uses.Format == trace.Keys
	if hasRate != needsRate {
		return nil, fmt.Errorf(`the trace reads as format %q: give --rate if and only if it is one key a line; `+
			`a CSV needs a header that names "time" and "key"`, uses.Format)
	}
	return uses, nil
}
