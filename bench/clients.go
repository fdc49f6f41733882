package bench

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"runtime"
	"sync"
	"time"

	"github.com/hotkey/hotkey/client"
)

// ClientsOptions describe a load that goes through real clients. All but Workload are required.
type ClientsOptions struct {
	Clients  int
	Rate     float64 // uses a second, over all clients
	Keys     int
	Workload Workload // Zipf, or by default Uniform
	Warmup   time.Duration
	Duration time.Duration
}

func (o ClientsOptions) check() error {
	rateInRange := o.Rate >= 2*usesPerBurst && o.Rate <= 1e9 // NaN is not
	switch {
	case o.Clients < 1 || o.Clients > 1000:
		return fmt.Errorf("clients must be 1 to 1,000, not %d", o.Clients)
	case !rateInRange:
		return fmt.Errorf("the rate must be 1,000 to 1,000,000,000 uses a second, not %v", o.Rate)
	case o.Duration < 4*reportEvery:
		return fmt.Errorf("the duration must be at least %v, not %v", 4*reportEvery, o.Duration)
	}
	return nil
}

// A ClientsResult is what uses cost the whole system. Outside Linux, the costs are zero.
type ClientsResult struct {
	Worker      Throughput `json:"worker"`
	Clients     Throughput `json:"clients"` // the whole of this process
	Map         Throughput `json:"map"`     // the same, with a Go map behind a mutex in their place
	BytesPerUse float64    `json:"bytes_per_use,omitempty"`
}

const (
	// usesPerBurst is how many uses are made between two looks at the clock.
	usesPerBurst = 500
	reportEvery  = 50 * time.Millisecond // as clients do for a worker with few connections
	// lastReportWait is longer than a use can wait under unreachableRules.
	lastReportWait = 250 * time.Millisecond
)

var errFindOwnWorkers = errors.New("real clients find their workers themselves, so leave out --worker")

// Clients calls IsHot on real clients in this process, at a steady rate. No key reaches its threshold.
func (t Target) Clients(ctx context.Context, o ClientsOptions) (ClientsResult, error) {
	var result ClientsResult
	if err := o.check(); err != nil {
		return result, err
	}
	if len(t.Workers) > 0 {
		return result, errFindOwnWorkers
	}
	keys, err := newKeyList(cmp.Or(o.Workload, Uniform), o.Keys, "", o.Rate*o.Duration.Seconds())
	if err != nil {
		return result, err
	}
	runtime.GC() // so that none is under way

	t.progress("measuring a map")
	result.Map, err = measure(ownPID(), func() (int64, error) { return countInMap(ctx, keys, o) })
	if err != nil {
		return result, err
	}

	r, err := t.begin(ctx, 1, unreachableRules(keyPrefixes(1)), 1)
	if err != nil {
		return result, err
	}
	defer r.end()
	fleet, err := r.startClients(ctx, o.Clients)
	if err != nil {
		return result, err
	}

	t.progress("measuring the clients")
	if _, err := useFleet(ctx, fleet, keys, o.Rate, o.Warmup); err != nil {
		return result, err
	}
	time.Sleep(lastReportWait) // for the warm-up's last report
	err = t.measureFleet(&result, func() (int64, error) { return useFleet(ctx, fleet, keys, o.Rate, o.Duration) })
	return result, err
}

// measureFleet fills in what work costs the worker and this process.
func (t Target) measureFleet(result *ClientsResult, work func() (int64, error)) (err error) {
	readBefore := bytesRead(t.PID)
	result.Worker, err = measure(t.PID, func() (_ int64, err error) {
		result.Clients, err = measure(ownPID(), work)
		time.Sleep(lastReportWait) // for the last report
		return result.Clients.Count, err
	})
	if err == nil && result.Worker.Count > 0 {
		result.BytesPerUse = float64(bytesRead(t.PID)-readBefore) / float64(result.Worker.Count)
	}
	return err
}

// useFleet gives each burst of uses to the next client. It fails if a client drops any.
func useFleet(ctx context.Context, fleet []*client.Client, keys *keyList, rate float64, d time.Duration) (int64, error) {
	bursts := 0
	uses, err := runAtRate(ctx, rate, d, func() {
		c := fleet[bursts%len(fleet)]
		bursts++
		for range usesPerBurst {
			c.IsHot(keys.next())
		}
	})
	return uses, errors.Join(err, checkNoneDropped(fleet))
}

// countInMap is the plainest way to sum uses: a map that is emptied every 50 ms, and sent nowhere.
func countInMap(ctx context.Context, keys *keyList, o ClientsOptions) (int64, error) {
	var mu sync.Mutex
	counts := map[string]int64{}
	emptied := time.Now()
	return runAtRate(ctx, o.Rate, o.Duration, func() {
		for range usesPerBurst {
			key := keys.next()
			mu.Lock()
			counts[key]++
			mu.Unlock()
		}
		if time.Since(emptied) >= reportEvery {
			clear(counts)
			emptied = time.Now()
		}
	})
}

// runAtRate calls burst, which makes usesPerBurst uses, as often as rate asks. It returns the number of uses.
func runAtRate(ctx context.Context, rate float64, d time.Duration, burst func()) (uses int64, err error) {
	// Waking up costs more than a burst, so it catches up a hundred times a second.
	wakeUps := time.NewTicker(10 * time.Millisecond)
	defer wakeUps.Stop()
	for start := time.Now(); time.Since(start) < d; {
		select {
		case <-ctx.Done():
			return uses, ctx.Err()
		case <-wakeUps.C:
		}
		due := int64(rate * time.Since(start).Seconds())
		for ; uses < due && time.Since(start) < d; uses += usesPerBurst {
			burst()
		}
	}
	return uses, nil
}
