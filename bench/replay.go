package bench

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"time"

	"github.com/hotkey/hotkey/bench/internal/trace"
	"github.com/hotkey/hotkey/client"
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

// checked returns rule as one that matches every key, if workers would accept it.
func checked(rule rules.Rule) ([]rules.Rule, error) {
	if rule.Interval%time.Second != 0 || rule.Duration%time.Second != 0 {
		return nil, errors.New("the interval and the duration must be whole seconds")
	}
	rule.Key = rules.Any
	return rules.Parse(rules.Marshal([]rules.Rule{rule}))
}

// Replay sends a trace as fast as it goes, sharded as clients do, over this
// many connections to each worker. All of it must fit one window of the rule.
func (t Target) Replay(ctx context.Context, source Trace, rule rules.Rule, connections int) (result ReplayResult, err error) {
	list, err := checked(rule)
	if err != nil || connections < 1 {
		return result, cmp.Or(err, errors.New("connections must be positive"))
	}
	uses, err := source.open()
	if err != nil {
		return result, err
	}
	r, err := t.begin(ctx, 1, list, connections)
	if err != nil {
		return result, err
	}
	defer r.end()
	var (
		mu     sync.Mutex
		pushed = map[string]bool{}
		crews  []*crew
	)
	for _, worker := range slices.Sorted(slices.Values(r.Workers)) {
		w, err := r.connect(ctx, worker, r.apps[0], connections, func(push *proto.Record) {
			mu.Lock()
			defer mu.Unlock()
			pushed[proto.UnescapeKey(string(push.Key))] = true
		})
		if err != nil {
			return result, err
		}
		crews = append(crews, w)
	}
	// Confirming now and then keeps a slow worker from dropping reports as late.
	const confirmEvery = 20_000
	settle := func() error { return cmp.Or(eachCrew(crews, (*crew).mark), eachCrew(crews, (*crew).confirm)) }
	counts, start := map[string]int{}, time.Now()
	err = each(ctx, uses, t.Progress, func(use trace.Use) error {
		counts[use.Key]++
		result.Uses++
		key := proto.EscapeKey(use.Key)
		if crews[proto.Shard(key, len(crews))].conns[result.Uses%connections].add(key); result.Uses%confirmEvery == 0 {
			return settle()
		}
		return nil
	})
	// JD's worker counts on several threads, so a last report may be just behind the first marker.
	for i := 0; i < 2 && err == nil; i++ {
		err = settle()
	}
	if err != nil {
		return result, err
	}
	took := time.Since(start)
	if took > rule.Interval*9/10 {
		return result, fmt.Errorf("sending took %v, more than one window, so there is no exact count to compare with; raise --interval", took.Round(time.Millisecond))
	}
	mu.Lock()
	defer mu.Unlock()
	result.Keys, result.Workers, result.Seconds = len(counts), len(crews), took.Seconds()
	result.compare(counts, pushed, rule.Threshold)
	return result, nil
}

func (r *ReplayResult) compare(counts map[string]int, pushed map[string]bool, threshold int) {
	r.Missed, r.Invented = []string{}, []string{}
	for key, n := range counts {
		if n >= threshold {
			if r.Expected++; !pushed[key] {
				r.Missed = append(r.Missed, key)
			}
		}
	}
	for key := range pushed {
		if counts[key] < threshold {
			r.Invented = append(r.Invented, key)
		}
	}
	r.Found = r.Expected - len(r.Missed)
	slices.Sort(r.Missed)
	slices.Sort(r.Invented)
}

// An OffloadResult says how many reads real clients kept from the backend.
type OffloadResult struct {
	Reads   int     `json:"reads"`
	Loads   int     `json:"loads"` // reads that reached the backend
	Share   float64 `json:"share_from_memory"`
	HotKeys int     `json:"hot_keys"` // that were ever hot
	Seconds float64 `json:"seconds"`
}

// Offload reads a trace through the caches of this many real clients in turn, at rate reads a second.
func (t Target) Offload(ctx context.Context, source Trace, rule rules.Rule, clients int, rate float64) (result OffloadResult, err error) {
	list, err := checked(rule)
	if err != nil || clients < 1 || !(rate > 0) || len(t.Workers) > 0 {
		return result, cmp.Or(err, errors.New("real clients need a positive number and rate, and find their workers themselves"))
	}
	uses, err := source.open()
	if err != nil {
		return result, err
	}
	r, err := t.begin(ctx, 1, list, 1)
	if err != nil {
		return result, err
	}
	defer r.end()
	fleet, caches := make([]*client.Client, clients), make([]*client.Cache[string], clients)
	for i := range fleet {
		if fleet[i], caches[i], err = r.startClient(ctx); err != nil {
			return result, err
		}
	}
	load := func(ctx context.Context, key string) (string, error) { result.Loads++; return key, ctx.Err() }
	everHot, start := map[string]bool{}, time.Now()
	err = each(ctx, uses, t.Progress, func(use trace.Use) error {
		turn := result.Reads % clients
		if use.Write {
			return fleet[turn].Invalidate(ctx, use.Key)
		}
		if fleet[turn].Peek(use.Key) {
			everHot[use.Key] = true
		}
		result.Reads++
		_, _ = caches[turn].Get(ctx, use.Key, load) // it fails only as the next line does
		return sleepUntil(ctx, start.Add(time.Duration(float64(result.Reads)/rate*float64(time.Second))))
	})
	result.HotKeys, result.Seconds = len(everHot), time.Since(start).Seconds()
	result.Share = float64(result.Reads-result.Loads) / float64(max(1, result.Reads))
	return result, err
}

func (r *run) startClient(ctx context.Context) (*client.Client, *client.Cache[string], error) {
	c, err := client.New(ctx, client.Config{
		App: r.apps[0], Endpoints: r.Etcd.Endpoints, TLS: r.Etcd.TLS, Username: r.Etcd.Username, Password: r.Etcd.Password,
		Logger: slog.New(slog.DiscardHandler),
	})
	if err != nil {
		return nil, nil, err
	}
	r.cleanUp = append(r.cleanUp, func() { _ = c.Close() })
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	cache, err := client.NewCache(c, client.CacheConfig[string]{})
	return c, cache, cmp.Or(err, c.WaitReady(ctx))
}
