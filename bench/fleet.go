package bench

import (
	"context"
	"errors"
	"fmt"
	"math"
	"time"

	"github.com/hotkey/hotkey/client"
	"github.com/hotkey/hotkey/internal/serve"
	"github.com/hotkey/hotkey/rules"
)

const (
	maxInstances = 10_000
	maxSpikes    = 10_000
)

// FleetOptions describe an app with many instances. All but KeyLengths, Warmup and Spikes are required.
type FleetOptions struct {
	Instances  int
	Rate       float64  // uses a second on each instance
	Workload   Workload // Zipf or Uniform
	Keys       int
	KeyLengths Mix // in bytes, from 14 to 4,096; empty means 14

	// The rule for all keys.
	Interval  time.Duration
	Threshold int

	Warmup   time.Duration
	Duration time.Duration // for which costs are measured

	// Afterwards, so many keys spike one after another, each at SpikeRate uses a second over all instances.
	Spikes    int
	SpikeRate float64
}

func (o FleetOptions) check() error {
	rateInRange := o.Rate > 0 && o.Rate*float64(o.Instances) <= 1e9 // NaN is not
	// At a lower rate, the threshold might never be reached within the interval.
	minSpikeRate := 2 * float64(o.Threshold) / o.Interval.Seconds()
	spikeRateInRange := o.SpikeRate >= minSpikeRate && o.SpikeRate <= 1e9
	switch {
	case o.Instances < 1 || o.Instances > maxInstances:
		return fmt.Errorf("instances must be 1 to 10,000, not %d", o.Instances)
	case !rateInRange:
		return fmt.Errorf("the rate must be above 0, and at most 1,000,000,000 uses a second over all instances, not %v each", o.Rate)
	case o.Interval < time.Second || o.Interval > rules.MaxInterval || o.Interval%time.Second != 0:
		return fmt.Errorf("the interval must be whole seconds from 1s to %v, not %v", rules.MaxInterval, o.Interval)
	case o.Threshold < 1 || o.Threshold > math.MaxInt32:
		return fmt.Errorf("the threshold must be 1 to 2,147,483,647, not %d", o.Threshold)
	case o.Duration < time.Second:
		return fmt.Errorf("the duration must be at least 1s, not %v", o.Duration)
	case o.Spikes < 0 || o.Spikes > maxSpikes:
		return fmt.Errorf("spikes must be 0 to 10,000, not %d", o.Spikes)
	case o.Spikes > 0 && !spikeRateInRange:
		return fmt.Errorf("for this threshold and interval, the spike rate must be %.0f to 1,000,000,000 uses a second, not %v",
			math.Ceil(minSpikeRate), o.SpikeRate)
	}
	return nil
}

// A FleetResult is what a fleet's uses cost, and how soon it knows of a spike.
// A cost is zero if its process is not known, or runs outside Linux.
type FleetResult struct {
	Workers   Throughput `json:"workers"` // all together
	Clients   Throughput `json:"clients"` // the whole of this process
	Etcd      Throughput `json:"etcd"`
	Detection Detection  `json:"detection"`
}

// A Detection is the time from the use that brings a key to its threshold until the key is hot on every instance.
type Detection struct {
	Spikes    int     `json:"spikes"`
	P50Millis float64 `json:"p50_ms,omitempty"`
	P95Millis float64 `json:"p95_ms,omitempty"`
	MaxMillis float64 `json:"max_ms,omitempty"`
}

// Fleet runs many real clients in this process, each with its own connections to etcd and the workers.
// It measures their steady load, and then times spikes on top of that load.
func (t Target) Fleet(ctx context.Context, o FleetOptions) (result FleetResult, err error) {
	if err := o.check(); err != nil {
		return result, err
	}
	if len(t.Workers) > 0 {
		return result, errFindOwnWorkers
	}
	rate := o.Rate * float64(o.Instances)
	keys, err := newKeyList(o.Workload, o.Keys, o.KeyLengths, rate*max(o.Interval, o.Warmup+o.Duration).Seconds())
	if err != nil {
		return result, err
	}

	rule := rules.Rule{Key: sampleKey[:prefixSize], Prefix: true, Interval: o.Interval, Threshold: o.Threshold, Duration: time.Minute}
	r, err := t.begin(ctx, 1, []rules.Rule{rule}, 1)
	if err != nil {
		return result, err
	}
	defer r.end()
	clients, err := r.startClients(ctx, o.Instances)
	if err != nil {
		return result, err
	}

	load := newSpikeLoad(clients, keys, rate)
	t.progress("warming up for %v", o.Warmup)
	if _, err := load.runFor(ctx, o.Warmup); err != nil {
		return result, err
	}
	t.progress("measuring for %v", o.Duration)
	if err := t.measureCosts(&result, func() (int64, error) { return load.runFor(ctx, o.Duration) }); err != nil {
		return result, err
	}
	result.Detection, err = t.timeSpikes(ctx, load, o)
	return result, errors.Join(err, checkNoneDropped(clients))
}

// measureCosts fills in what work costs the workers, etcd and this process.
func (t Target) measureCosts(result *FleetResult, work func() (int64, error)) (err error) {
	workers := t.WorkerPIDs
	if len(workers) == 0 {
		workers = []int{t.PID}
	}
	result.Etcd, err = measure(t.EtcdPID, func() (_ int64, err error) {
		result.Workers, err = measureAll(workers, func() (_ int64, err error) {
			result.Clients, err = measure(ownPID(), work)
			return result.Clients.Count, err
		})
		return result.Clients.Count, err
	})
	return err
}

// startClients starts n clients, which last until the run ends.
func (r *run) startClients(ctx context.Context, n int) ([]*client.Client, error) {
	const ownDescriptors = 32
	// A client connects to etcd and to each worker.
	if needed := n*(1+len(r.Workers)) + ownDescriptors; needed > serve.DescriptorLimit() {
		return nil, fmt.Errorf("%d clients need %d file descriptors, and the limit is %d; raise ulimit -n",
			n, needed, serve.DescriptorLimit())
	}

	clients := make([]*client.Client, n)
	for i := range clients {
		if i%100 == 0 {
			r.progress("starting instance %d of %d", i+1, n)
		}
		var err error
		if clients[i], err = r.startClient(ctx); err != nil {
			return nil, fmt.Errorf("start instance %d of %d: %w", i+1, n, err)
		}
	}
	return clients, nil
}

func checkNoneDropped(clients []*client.Client) error {
	for _, c := range clients {
		if dropped := c.Stats().DroppedUses; dropped > 0 {
			return fmt.Errorf("a client dropped %d uses; lower --rate", dropped)
		}
	}
	return nil
}
