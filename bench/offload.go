package bench

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"time"

	"github.com/hotkey/hotkey/bench/internal/trace"
	"github.com/hotkey/hotkey/client"
	"github.com/hotkey/hotkey/rules"
)

// An OffloadResult says how many reads real clients kept from the backend.
type OffloadResult struct {
	Reads   int     `json:"reads"`
	Loads   int     `json:"loads"` // reads that reached the backend
	Share   float64 `json:"share_from_memory"`
	HotKeys int     `json:"hot_keys"` // that were ever hot
	Seconds float64 `json:"seconds"`
}

// Offload reads a trace through the caches of this many real clients in turn, at rate reads a second.
func (t Target) Offload(
	ctx context.Context, source Trace, rule rules.Rule, clients int, rate float64,
) (OffloadResult, error) {
	var result OffloadResult
	list, err := catchAll(rule)
	if err != nil {
		return result, err
	}
	positive := clients > 0 && rate > 0
	if !positive || len(t.Workers) > 0 {
		return result, errors.New("real clients need a positive number and rate, and find their workers themselves")
	}
	uses, err := source.load(ctx, trace.Options{}, t.Progress)
	if err != nil {
		return result, err
	}
	defer uses.Close()
	r, err := t.begin(ctx, 1, list, 1)
	if err != nil {
		return result, err
	}
	defer r.end()

	instances := make([]appInstance, clients)
	for i := range instances {
		instances[i], err = r.startInstance(ctx)
		if err != nil {
			return result, err
		}
	}

	load := func(ctx context.Context, key string) (string, error) {
		result.Loads++
		return key, ctx.Err()
	}
	everHot := map[string]bool{}
	start := time.Now()
	read := func(use trace.Use) error {
		next := instances[result.Reads%clients]
		switch use.Kind {
		case trace.Write:
			return next.client.Invalidate(ctx, use.Key)
		case trace.Other:
			return nil
		}
		if next.client.Peek(use.Key) {
			everHot[use.Key] = true
		}

		result.Reads++
		if use.Kind == trace.InnerRead {
			result.Loads++
		} else {
			_, _ = next.cache.Get(ctx, use.Key, load) // It fails only if ctx ends, which sleepUntil reports.
		}
		return sleepUntil(ctx, start.Add(timeFor(int64(result.Reads), rate)))
	}

	// Unspread, the uses of one second would come key by key, and each key in a burst.
	var readErr error
	clock := &traceClock{spread: uses.Timed() && uses.WholeSeconds()}
	clock.play = func(use trace.Use, _ time.Duration) {
		if readErr == nil {
			readErr = read(use)
		}
	}
	err = eachUse(ctx, uses, t.Progress, func(use trace.Use) error { return cmp.Or(clock.add(use), readErr) })
	clock.flush()
	err = cmp.Or(err, readErr)

	result.HotKeys = len(everHot)
	result.Seconds = time.Since(start).Seconds()
	if result.Reads > 0 {
		result.Share = float64(result.Reads-result.Loads) / float64(result.Reads)
	}
	return result, err
}

// An appInstance stands for one process of an app.
type appInstance struct {
	client *client.Client
	cache  *client.Cache[string]
}

// startInstance returns one that is ready, and lasts until the run ends.
func (r *run) startInstance(ctx context.Context) (appInstance, error) {
	c, err := r.startClient(ctx)
	if err != nil {
		return appInstance{}, err
	}
	cache, err := client.NewCache(c, client.CacheConfig[string]{})
	return appInstance{client: c, cache: cache}, err
}

// startClient returns a client that is ready, and lasts until the run ends.
func (r *run) startClient(ctx context.Context) (*client.Client, error) {
	c, err := client.New(ctx, client.Config{
		App:       r.apps[0],
		Endpoints: r.Etcd.Endpoints,
		TLS:       r.Etcd.TLS,
		Username:  r.Etcd.Username,
		Password:  r.Etcd.Password,
		Logger:    slog.New(slog.DiscardHandler),
	})
	if err != nil {
		return nil, err
	}
	r.atEnd(func() { _ = c.Close() })

	ctx, cancel := context.WithTimeout(ctx, workerTimeout)
	defer cancel()
	return c, c.WaitReady(ctx)
}
