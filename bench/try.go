package bench

import (
	"context"
	"errors"
	"math"
	"slices"
	"time"

	"github.com/hotkey/hotkey/bench/internal/trace"
	"github.com/hotkey/hotkey/rules"
)

// TryOptions say what to try on a trace.
type TryOptions struct {
	Rules []rules.Rule
	// Thresholds, if any, are each tried in place of every rule's own. A rule that is never hot stays so.
	Thresholds []int
	// Rate gives the uses of a trace without times their pace, in uses a second.
	Rate float64
	// Instances is how many share the traffic, each loading a hot key's value once. It defaults to 1.
	Instances int
	// CountWrites lets writes make a key hot too, as they do through the proxy.
	CountWrites bool
	// KeyPrefix is put before every key of the trace, as "ip:" is before a client's address.
	KeyPrefix string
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

// prefixed returns a function that puts KeyPrefix before a use's key, and passes the use to visit.
func (o TryOptions) prefixed(visit func(trace.Use) error) func(trace.Use) error {
	return func(use trace.Use) error {
		use.Key = o.KeyPrefix + use.Key
		return visit(use)
	}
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
			if !list[i].Never {
				list[i].Threshold = threshold
			}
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
	// Limits has a result for each rule that has a limit.
	Limits []LimitResult `json:"limits"`
	// Evicted is not zero if counters ran out of memory, so that keys may be missing.
	Evicted uint64 `json:"evicted_keys"`

	ExampleKey     string `json:"example_key"`
	Writes         int64  `json:"writes"`
	Others         int64  `json:"other_requests"`  // such as OPTIONS
	DroppedQueries int    `json:"dropped_queries"` // requests whose key lost its query
	// SkippedCommands counts, by name, the Redis commands in which no key was found.
	SkippedCommands map[string]int `json:"skipped_commands"`

	// Busiest has up to 100 keys by their peak of uses, and MostWritten by their peak of writes.
	Busiest     []BusyKey `json:"busiest_keys"`
	MostWritten []BusyKey `json:"most_written_keys"`
	// Families has up to 50, the most used first. They need not cover all the reads and writes.
	Families []Family `json:"families"`
}

// A RuleResult is what one rule would have done at one threshold.
type RuleResult struct {
	Rule      string      `json:"rule"`
	Threshold int         `json:"threshold"`
	Reads     int64       `json:"reads"`
	Served    int64       `json:"served_from_memory"`
	MostHot   int         `json:"most_hot_at_once"`
	HotKeys   []KeyResult `json:"hot_keys"` // most served first
	// Never means that the rule is never hot. It then has one result, whatever thresholds are tried.
	Never bool `json:"never"`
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
	uses, err := source.load(ctx, trace.Options{NeedTimes: o.Rate == 0, RefuseTimes: o.Rate > 0}, o.Progress)
	if err != nil {
		return result, err
	}
	defer uses.Close()

	first := uses.Layouts[0]
	result.Format = string(first.Format)
	result.ExampleKey = o.KeyPrefix + first.ExampleKey
	result.Skipped = uses.Skipped
	result.SkippedCommands = uses.Keyless
	result.DroppedQueries = uses.Queries.Dropped

	busy, written := newShortlist(), newShortlist()
	families := newFamilyFinder()
	err = result.simulate(ctx, uses, o, func(use trace.Use, now time.Duration) {
		families.add(use)
		busy.add(use.Key, now)
		if use.Kind == trace.Write {
			written.add(use.Key, now)
		}
	})
	if err != nil {
		return result, err
	}
	return result, result.listBusiest(ctx, uses, o, newBusyCount(busy, written), families.names())
}

// simulate fills in what the rules do. It also shows each use to observe.
func (r *TryResult) simulate(
	ctx context.Context, uses *trace.Trace, o TryOptions, observe func(trace.Use, time.Duration),
) error {
	var simulations []*simulation
	for _, list := range o.variants() {
		s, err := newSimulation(list, max(1, o.Instances))
		if err != nil {
			return err
		}
		defer s.close()
		s.countsAll = o.CountWrites || uses.BySender()
		simulations = append(simulations, s)
	}

	limits := newLimitTrial(o.Rules)
	clock := &traceClock{rate: o.Rate, spread: uses.Timed() && uses.WholeSeconds()}
	clock.play = func(use trace.Use, now time.Duration) {
		matched := false
		for _, s := range simulations {
			matched = s.play(use, now) // They all agree, since only their thresholds differ.
		}
		limits.play(use.Key, now)
		r.count(use, matched)
		r.Seconds = now.Seconds()
		observe(use, now)
	}
	if err := eachUse(ctx, uses, o.Progress, o.prefixed(clock.add)); err != nil {
		return err
	}
	clock.flush()

	r.Limits = limits.finish()
	r.Rules = []RuleResult{}
	for i, rule := range o.Rules {
		for _, s := range simulations {
			r.Rules = append(r.Rules, s.rules[i].result())
			if rule.Never {
				break
			}
		}
	}
	for _, s := range simulations {
		r.Evicted += s.evicted()
	}
	return nil
}

func (r *TryResult) count(use trace.Use, matched bool) {
	switch {
	case use.Kind == trace.Write:
		r.Writes++
	case use.Kind == trace.Other:
		r.Others++
	case matched:
		r.Reads++
	default:
		r.Reads++
		r.Unmatched++
	}
}

// listBusiest goes through the trace again, to count the keys and the families that the first pass has picked.
func (r *TryResult) listBusiest(
	ctx context.Context, uses *trace.Trace, o TryOptions, counts busyCount, familyNames []string,
) error {
	set := rules.NewSet(o.Rules)
	families := newFamilyCount(familyNames, set)
	clock := &traceClock{rate: o.Rate}
	clock.play = func(use trace.Use, now time.Duration) {
		counts.add(use, now)
		families.add(use)
	}
	if err := eachUse(ctx, uses, nil, o.prefixed(clock.add)); err != nil {
		return err
	}

	for key, k := range counts {
		k.Rule = ruleName(set, key)
	}
	r.Families = families.list()
	r.Busiest = counts.list(func(k BusyKey) (peak, total int64) { return k.Peak, k.Reads + k.Writes })
	r.MostWritten = counts.list(func(k BusyKey) (peak, total int64) { return k.PeakWrites, k.Writes })
	return nil
}
