package bench

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/hotkey/hotkey/bench/internal/trace"
	"github.com/hotkey/hotkey/proto"
	"github.com/hotkey/hotkey/rules"
)

// A ReplayResult compares the keys that were pushed with an exact count.
type ReplayResult struct {
	Uses     int      `json:"uses"`
	Keys     int      `json:"keys"`
	Workers  int      `json:"workers"`
	Seconds  float64  `json:"seconds"`
	Expected int      `json:"expected"` // keys that reach the threshold
	Found    int      `json:"found"`    // those of them that were pushed
	Missed   []string `json:"missed"`
	Invented []string `json:"invented"`
}

// usesPerFlush is small enough that a slow worker does not drop reports as late.
const usesPerFlush = 20_000

// catchAll returns a list in which rule matches every key, or an error if workers would not accept it.
func catchAll(rule rules.Rule) ([]rules.Rule, error) {
	if rule.Interval%time.Second != 0 || rule.Duration%time.Second != 0 {
		return nil, errors.New("the interval and the duration must be whole seconds")
	}
	rule.Key, rule.Match = rules.Any, ""
	return rules.Parse(rules.Marshal([]rules.Rule{rule}))
}

// Replay sends a trace as fast as it goes, sharded as clients do, over this
// many connections to each worker. All of it must fit one window of the rule.
func (t Target) Replay(ctx context.Context, source Trace, rule rules.Rule, connections int) (ReplayResult, error) {
	var result ReplayResult
	list, err := catchAll(rule)
	if err != nil {
		return result, err
	}
	if connections < 1 {
		return result, errors.New("connections must be positive")
	}
	uses, err := source.load(ctx, trace.Options{}, t.Progress)
	if err != nil {
		return result, err
	}
	defer uses.Close()
	r, err := t.begin(ctx, 1, list, connections)
	if err != nil {
		return result, err
	}
	defer r.end()

	var mu sync.Mutex // guards pushed
	pushed := map[string]bool{}
	onPush := func(push *proto.Record) {
		mu.Lock()
		defer mu.Unlock()
		pushed[proto.UnescapeKey(string(push.Key))] = true
	}
	var pools []*pool
	for _, worker := range slices.Sorted(slices.Values(r.Workers)) {
		p, err := r.connect(ctx, worker, r.apps[0], connections, onPush)
		if err != nil {
			return result, err
		}
		pools = append(pools, p)
	}

	counts := map[string]int{}
	start := time.Now()
	err = eachUse(ctx, uses, t.Progress, func(use trace.Use) error {
		counts[use.Key]++
		result.Uses++

		key := proto.EscapeKey(use.Key)
		shard := pools[proto.Shard(key, len(pools))]
		shard.conns[result.Uses%connections].add(key)
		if result.Uses%usesPerFlush == 0 {
			return flush(pools)
		}
		return nil
	})
	if err != nil {
		return result, err
	}

	// JD's worker counts on several threads, so a last report may be just behind the first marker.
	for range 2 {
		if err := flush(pools); err != nil {
			return result, err
		}
	}
	took := time.Since(start)
	if took > rule.Interval*9/10 {
		return result, fmt.Errorf("sending took %v, more than one window, "+
			"so there is no exact count to compare with; raise --interval", took.Round(time.Millisecond))
	}

	result.Keys = len(counts)
	result.Workers = len(pools)
	result.Seconds = took.Seconds()

	mu.Lock()
	defer mu.Unlock()
	result.compare(counts, pushed, rule.Threshold)
	return result, nil
}

// compare fills in how the pushed keys differ from those whose exact counts reach the threshold.
func (r *ReplayResult) compare(counts map[string]int, pushed map[string]bool, threshold int) {
	r.Missed = []string{}
	for key, count := range counts {
		if count < threshold {
			continue
		}
		r.Expected++
		if !pushed[key] {
			r.Missed = append(r.Missed, key)
		}
	}
	slices.Sort(r.Missed)
	r.Found = r.Expected - len(r.Missed)

	r.Invented = []string{}
	for key := range pushed {
		if counts[key] < threshold {
			r.Invented = append(r.Invented, key)
		}
	}
	slices.Sort(r.Invented)
}
