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

// FanoutOptions describe a stream of new hot keys. All are required.
type FanoutOptions struct {
	Connections int
	Rate        int // keys a second
	Duration    time.Duration
}

// A FanoutResult counts deliveries: one key to one connection.
type FanoutResult struct {
	Deliveries Throughput `json:"deliveries"`
	// Lag runs from the sending of the last key until every connection has every key.
	LagMillis float64 `json:"lag_ms"`
}

// Fanout has the first worker push a stream of keys to many connections.
func (t Target) Fanout(ctx context.Context, o FanoutOptions) (result FanoutResult, err error) {
	keys := int(float64(o.Rate) * o.Duration.Seconds())
	if o.Connections < 1 || o.Rate < 1 || keys < 1 {
		return result, errors.New("connections, rate and duration must be positive")
	}
	r, err := t.begin(ctx, 1, nil, 1)
	if err != nil {
		return result, err
	}
	defer r.end()
	const prefix = probePrefix + "/"
	complete := make(chan struct{}, o.Connections)
	var sender *conn
	t.progress("fanout: connecting")
	for range o.Connections {
		got := 0
		if sender, err = dial(ctx, r.Workers[0], r.apps[0], func(push *proto.Record) {
			if bytes.HasPrefix(push.Key, []byte(prefix)) {
				if got++; got == keys {
					complete <- struct{}{}
				}
			}
		}); err != nil {
			return result, err
		}
		r.cleanUp = append(r.cleanUp, sender.close)
	}
	result.Deliveries, err = measure(t.PID, func() (int64, error) {
		start, last := time.Now(), time.Time{}
		for i := range keys {
			if i%o.Rate == 0 {
				t.progress("fanout: %d s left", (keys-i)/o.Rate)
			}
			_ = sleepUntil(ctx, start.Add(time.Duration(i)*time.Second/time.Duration(o.Rate))) // then report fails too
			last = time.Now()
			if err := sender.report(fmt.Sprintf("%s%07d", prefix, i)); err != nil {
				return 0, err
			}
		}
		for range o.Connections {
			if _, err := await(sender, complete); err != nil {
				return 0, err
			}
		}
		result.LagMillis = millis(time.Since(last))
		return int64(keys) * int64(o.Connections), nil
	})
	return result, err
}

func millis(d time.Duration) float64 { return float64(d) / float64(time.Millisecond) }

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
	full, err := measure(0, func() (int64, error) { return d.drive(ctx, "finding the full load", max(o.Warmup, o.Duration/2), 0) })
	if err != nil {
		return result, err
	}
	t.progress("latency: idle, for %v", o.Duration)
	if result.Idle, err = d.probe(ctx, "idle", o.Duration); err != nil {
		return result, err
	}
	probed := make(chan error, 1)
	go func() {
		var err error
		result.HalfLoad, err = d.probe(ctx, "busy", o.Duration)
		probed <- err
	}()
	d.writes = max(1, d.writes/2)
	half, err := measure(0, func() (int64, error) { return d.drive(ctx, "at half load", o.Duration, full.PerSecond/2) })
	err = errors.Join(err, <-probed)
	result.HalfLoad.ReportsPerSecond = half.PerSecond
	return result, err
}

// probe sends keys on a fixed schedule, whether or not the last has come back.
func (r *run) probe(ctx context.Context, name string, duration time.Duration) (Latency, error) {
	const every = 23 * time.Millisecond // clear of the 10 ms rhythm, and not a multiple of it
	type arrival struct {
		n  int
		at time.Time
	}
	prefix, sent := probePrefix+name, make([]time.Time, max(1, duration/every))
	arrivals := make(chan arrival, len(sent))
	c, err := dial(ctx, r.Workers[0], r.apps[0], func(push *proto.Record) {
		if n, err := strconv.Atoi(string(bytes.TrimPrefix(push.Key, []byte(prefix)))); err == nil && n >= 0 && n < len(sent) {
			signal(arrivals, arrival{n, time.Now()})
		}
	})
	if err != nil {
		return Latency{}, err
	}
	defer c.close()
	start := time.Now()
	for i := range sent {
		_ = sleepUntil(ctx, start.Add(time.Duration(i+1)*every)) // then report fails too
		sent[i] = time.Now()
		if err := c.report(fmt.Sprint(prefix, i)); err != nil {
			return Latency{}, err
		}
	}
	times := make([]time.Duration, len(sent))
	for i := range times {
		a, err := await(c, arrivals)
		if err != nil {
			return Latency{}, err
		}
		times[i] = a.at.Sub(sent[a.n])
	}
	slices.Sort(times)
	return Latency{Samples: len(times), P50Millis: millis(times[len(times)/2]), P99Millis: millis(times[len(times)*99/100])}, nil
}
