package bench

import (
	"context"
	"fmt"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/hotkey/hotkey/client"
	"github.com/hotkey/hotkey/internal/pace"
)

const (
	// stepEvery is how often traffic makes the uses that are due. It is also the precision of a detection time.
	stepEvery = time.Millisecond
	// The pause before a spike is random, so that spikes meet the clients' timers at all phases.
	minSpikePause = 100 * time.Millisecond
	maxSpikePause = 300 * time.Millisecond
	// maxLag is how far the uses may fall behind their schedule. Beyond it, the figures would be of another load.
	maxLag = 10 * time.Second
	// maxUsesPerStep keeps the time to make uses out of a detection time.
	maxUsesPerStep = 10_000
)

// A spikeLoad makes uses at a steady rate, each on a random instance.
type spikeLoad struct {
	clients []*client.Client
	keys    *keyList
	steady  schedule
}

// A schedule says how many uses are due.
type schedule struct {
	rate  float64
	start time.Time
	made  int64
}

func (s *schedule) lag() time.Duration { return time.Since(s.start) - timeFor(s.made, s.rate) }

func (s *schedule) due() int64 { return int64(min(s.rate*s.lag().Seconds(), maxUsesPerStep)) }

func newSpikeLoad(clients []*client.Client, keys *keyList, rate float64) *spikeLoad {
	return &spikeLoad{clients: clients, keys: keys, steady: schedule{rate: rate, start: time.Now()}}
}

func (t *spikeLoad) use(s *schedule, key string) {
	t.clients[rand.N(len(t.clients))].IsHot(key)
	s.made++
}

// step sleeps for stepEvery, and then makes the steady uses that are due.
func (t *spikeLoad) step(ctx context.Context) error {
	if err := pace.Sleep(ctx, stepEvery); err != nil {
		return err
	}
	if t.steady.lag() > maxLag {
		return fmt.Errorf("this machine cannot make %.0f uses a second; lower --rate or --instances", t.steady.rate)
	}
	for range t.steady.due() {
		t.use(&t.steady, t.keys.next())
	}
	return nil
}

// runFor returns how many uses it has made.
func (t *spikeLoad) runFor(ctx context.Context, d time.Duration) (int64, error) {
	before := t.steady.made
	for start := time.Now(); time.Since(start) < d; {
		if err := t.step(ctx); err != nil {
			return 0, err
		}
	}
	return t.steady.made - before, nil
}

// spike uses key until it is hot on every instance, and returns how long that took from the deciding use.
func (t *spikeLoad) spike(ctx context.Context, key string, rate float64, threshold int) (time.Duration, error) {
	uses := schedule{rate: rate, start: time.Now()}
	var decided time.Time
	for unaware := t.clients; ; {
		if err := t.step(ctx); err != nil {
			return 0, err
		}
		for len(unaware) > 0 && unaware[0].Peek(key) {
			unaware = unaware[1:]
		}
		if len(unaware) == 0 {
			return time.Since(decided), nil
		}
		if !decided.IsZero() && time.Since(decided) > workerTimeout {
			return 0, fmt.Errorf("a key is not hot on every instance %v after it reached its threshold", workerTimeout)
		}

		for range uses.due() {
			t.use(&uses, key)
			if uses.made == int64(threshold) {
				decided = time.Now()
			}
		}
	}
}

func (t Target) timeSpikes(ctx context.Context, load *spikeLoad, o FleetOptions) (Detection, error) {
	if o.Spikes == 0 {
		return Detection{}, nil
	}
	times := make([]time.Duration, o.Spikes)
	for i := range times {
		t.progress("spike %d of %d", i+1, o.Spikes)
		if _, err := load.runFor(ctx, pace.Between(minSpikePause, maxSpikePause)); err != nil {
			return Detection{}, err
		}
		key := fmt.Sprint(sampleKey[:prefixSize], "spike", i)
		var err error
		if times[i], err = load.spike(ctx, key, o.SpikeRate, o.Threshold); err != nil {
			return Detection{}, err
		}
	}

	slices.Sort(times)
	percentile := func(p int) float64 { return millis(times[(len(times)*p-1)/100]) }
	return Detection{Spikes: len(times), P50Millis: percentile(50), P95Millis: percentile(95), MaxMillis: percentile(100)}, nil
}
