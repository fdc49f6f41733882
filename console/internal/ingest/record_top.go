package ingest

import (
	"context"
	"sync"
	"time"

	"github.com/hotkey/hotkey/console/internal/store"
	"github.com/hotkey/hotkey/internal/pace"
	"github.com/hotkey/hotkey/internal/top"
)

const (
	// A minute is put together from samples, each of which covers sampleSeconds.
	sampleSeconds  = store.SampleSeconds
	sampleInterval = sampleSeconds * time.Second
	// A worker's figures trail by about sampleLag, so a sample is taken that long after its seconds have ended.
	sampleLag = time.Second
	// A sample has more keys than are kept, as a key can lead a minute without leading all its samples.
	sampledKeys = 50
	// maxSampling is how many apps are asked about at once.
	maxSampling = 8
)

// RecordTop stores the traffic of each of apps until ctx ends and, if the app has rules, its busiest keys by
// the minute. The minute that is under way is stored again with every sample, so that a crash loses only seconds.
// serving returns the addresses of an app's workers. If one of them does not answer, the minute is partial.
//
// It never asks for keys without a rule or for their loads, as that would make clients send them.
func (r *Receiver) RecordTop(ctx context.Context, apps func() []string, serving func(app string) []string) {
	var minute time.Time
	var sums map[string]*minuteSum // by app
	var sampled time.Time          // the start of the last sample
	for {
		start, ok := awaitSample(ctx)
		if !ok {
			return
		}
		if start.Equal(sampled) {
			continue // The clock was set back a little.
		}
		sampled = start

		if !start.Truncate(time.Minute).Equal(minute) {
			minute = start.Truncate(time.Minute)
			sums = map[string]*minuteSum{}
		}

		var changed []store.TopMinute
		var traffic []store.TrafficSample
		for app, sample := range r.sampleApps(ctx, apps(), serving) {
			traffic = append(traffic, trafficOf(app, start, sample))
			if r.rulesOf(app) == nil {
				continue
			}
			if sums[app] == nil {
				sums[app] = newMinuteSum()
			}
			sums[app].add(sample)
			changed = append(changed, sums[app].topMinute(app, minute))
		}
		if err := r.store.AddTraffic(ctx, traffic...); err != nil {
			r.log.Error("cannot store the traffic; check the free space in --data-dir", "error", err)
		}
		if err := r.store.PutTopMinutes(ctx, changed...); err != nil {
			r.log.Error("cannot store the busiest keys; check the free space in --data-dir", "error", err)
		}
	}
}

// awaitSample waits until the next sample is due, and returns the start of the seconds that it covers.
func awaitSample(ctx context.Context) (start time.Time, ok bool) {
	start = time.Now().Add(-sampleLag).Truncate(sampleInterval)
	due := start.Add(sampleInterval + sampleLag)
	return start, pace.Sleep(ctx, time.Until(due)) == nil
}

// sampleApps returns a list for each app about which any of its workers has answered.
func (r *Receiver) sampleApps(ctx context.Context, apps []string, serving func(string) []string) map[string]top.List {
	var mu sync.Mutex
	samples := map[string]top.List{}

	var sampling sync.WaitGroup
	slots := make(chan struct{}, maxSampling)
	for _, app := range apps {
		slots <- struct{}{}
		if ctx.Err() != nil {
			break
		}
		sampling.Go(func() {
			defer func() { <-slots }()
			workers := serving(app)
			q := r.asker.ask(app, top.Query{Limit: sampledKeys})
			if !q.wait(ctx) {
				return
			}
			missing := q.missing(workers)
			if len(missing) == len(workers) {
				return // Another app's workers know nothing of this one, which must not be recorded as quiet.
			}
			sample := q.list(missing)

			mu.Lock()
			defer mu.Unlock()
			samples[app] = sample
		})
	}
	sampling.Wait()
	return samples
}
