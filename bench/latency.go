package bench

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"time"

	"github.com/hotkey/hotkey/proto"
)

// probeInterval is longer than a worker's push interval of 10 ms, and not a multiple of it.
const probeInterval = 23 * time.Millisecond

// A Latency is the time from a deciding report to its push.
type Latency struct {
	ReportsPerSecond float64 `json:"reports_per_second"` // going on meanwhile
	Samples          int     `json:"samples"`
	P50Millis        float64 `json:"p50_ms"`
	P99Millis        float64 `json:"p99_ms"`
}

// A LatencyResult is the latency without other traffic, and at half of what the workers can take.
type LatencyResult struct {
	Idle     Latency `json:"idle"`
	HalfLoad Latency `json:"half_load"`
}

// Latency times lone keys through the first worker, for o.Duration each when idle and under load.
func (t Target) Latency(ctx context.Context, o LoadOptions) (result LatencyResult, err error) {
	d, err := t.newDriver(ctx, o)
	if err != nil {
		return result, err
	}
	defer d.end()

	// The warm-up is also what tells the full rate.
	full, err := measure(0, func() (int64, error) {
		return d.drive(ctx, "finding the full load", max(o.Warmup, o.Duration/2), fullSpeed)
	})
	if err != nil {
		return result, err
	}

	t.progress("latency: idle, for %v", o.Duration)
	result.Idle, err = d.probe(ctx, "idle", o.Duration)
	if err != nil {
		return result, err
	}

	probed := make(chan error, 1)
	go func() {
		latency, err := d.probe(ctx, "busy", o.Duration)
		result.HalfLoad = latency
		probed <- err
	}()
	d.writesPerRound = max(1, d.writesPerRound/2)
	half, loadErr := measure(0, func() (int64, error) {
		return d.drive(ctx, "at half load", o.Duration, full.PerSecond/2)
	})
	probeErr := <-probed

	result.HalfLoad.ReportsPerSecond = half.PerSecond
	return result, errors.Join(loadErr, probeErr)
}

// An arrival is the push of a numbered probe.
type arrival struct {
	number int
	at     time.Time
}

// probe sends numbered keys on a fixed schedule, whether or not the last has come back.
func (r *run) probe(ctx context.Context, name string, duration time.Duration) (Latency, error) {
	prefix := probePrefix + name
	samples := int(max(1, duration/probeInterval))
	arrivals := make(chan arrival, samples)
	c, err := dial(ctx, r.Workers[0], r.apps[0], func(push *proto.Record) {
		number, err := strconv.Atoi(string(bytes.TrimPrefix(push.Key, []byte(prefix))))
		if err == nil && number >= 0 && number < samples {
			trySend(arrivals, arrival{number: number, at: time.Now()})
		}
	})
	if err != nil {
		return Latency{}, err
	}
	defer c.close()

	sentAt := make([]time.Time, samples)
	start := time.Now()
	for i := range samples {
		due := start.Add(time.Duration(i+1) * probeInterval)
		_ = sleepUntil(ctx, due) // If ctx ends, report fails too.

		sentAt[i] = time.Now()
		if err := c.report(fmt.Sprint(prefix, i)); err != nil {
			return Latency{}, err
		}
	}

	delays := make([]time.Duration, samples)
	for i := range samples {
		a, err := await(c, arrivals)
		if err != nil {
			return Latency{}, err
		}
		delays[i] = a.at.Sub(sentAt[a.number])
	}

	slices.Sort(delays)
	return Latency{
		Samples:   samples,
		P50Millis: millis(delays[samples/2]),
		P99Millis: millis(delays[samples*99/100]),
	}, nil
}
