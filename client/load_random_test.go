package client

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"sync"
	"testing"
	"time"

	"github.com/hotkey/hotkey/internal/testkit"
)

// A read is what the backend of a simulation did for one key.
type read struct {
	key     string
	written int // how often the key had been written
	began   time.Time
}

// A loadSimulation makes random calls on a backend with random faults. A value
// is the index of the read that gave it.
type loadSimulation struct {
	*scene
	random   *rand.Rand // used only by the test's goroutine
	keys     []string
	duration time.Duration

	mu      sync.Mutex
	written map[string]int
	reads   []read
}

// A behaviour is what one caller's load function does.
type behaviour struct {
	takes      time.Duration
	ignoresCtx bool
	err        error
	panics     bool
}

func TestRandomCallsAndFaults(t *testing.T) {
	for seed := range uint64(30) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			withScene(t, func(s *scene) {
				sim := &loadSimulation{
					scene:   s,
					random:  rand.New(rand.NewPCG(seed, 0)),
					keys:    []string{"k", "a", "b", "cold"},
					written: map[string]int{},
				}
				sim.run()
			})
		})
	}
}

func (s *loadSimulation) run() {
	s.duration = []time.Duration{20 * ms, 700 * ms}[s.random.IntN(2)]
	s.setDuration(s.duration)
	s.pin("a", "b")
	longestPause := []time.Duration{2 * ms, 20 * ms, 200 * ms}[s.random.IntN(3)]

	var checks []func()
	for range 400 {
		time.Sleep(time.Duration(s.random.Int64N(int64(longestPause))))
		if s.random.IntN(2) == 0 {
			key := s.pick()
			s.mu.Lock()
			s.written[key]++
			s.mu.Unlock()
			testkit.Must(s, s.cache.core.Invalidate(s.Context(), key))
		}
		checks = append(checks, s.call())
	}
	for _, check := range checks {
		check()
	}
}

func (s *loadSimulation) pick() string { return s.keys[s.random.IntN(len(s.keys))] }

func (s *loadSimulation) pickBehaviour() behaviour {
	b := behaviour{takes: time.Duration(1+s.random.IntN(100)) * ms}
	switch s.random.IntN(30) {
	case 0:
		b.takes = time.Minute
		b.ignoresCtx = true
	case 1:
		b.takes = time.Minute
	case 2:
		b.takes *= 30
	case 3, 4:
		b.err = errDown
	case 5:
		b.err = os.ErrDeadlineExceeded
	case 6:
		b.panics = true
	}
	return b
}

// call starts a Get or GetMany, and returns a function that waits for it and checks it.
func (s *loadSimulation) call() (check func()) {
	timeout := []time.Duration{noTimeout, noTimeout, 30 * ms, 300 * ms, 10 * time.Second}[s.random.IntN(5)]
	b := s.pickBehaviour()
	keys := []string{s.pick()}
	for range s.random.IntN(3) {
		keys = append(keys, s.pick())
	}

	asked := time.Now()
	written := maps.Clone(s.written)
	c := s.start(timeout, func(callCtx context.Context, c *call) {
		loads := 0
		load := func(ctx context.Context, keys []string) (map[string]int64, error) {
			loads++
			if loads > 1 {
				s.Error("a call has loaded twice")
			}
			return s.load(ctx, keys, b)
		}
		if len(keys) > 1 {
			c.values, c.err = s.cache.GetMany(callCtx, keys, load)
			return
		}
		c.value, c.err = s.cache.Get(callCtx, keys[0], func(ctx context.Context, key string) (int64, error) {
			values, err := load(ctx, []string{key})
			return values[key], err
		})
		if c.err == nil {
			c.values = map[string]int64{keys[0]: c.value}
		}
	})

	return func() {
		c.wait()
		s.checkEnd(c, timeout, b)
		for _, key := range keys {
			value, found := c.values[key]
			if found {
				s.checkFresh(key, value, written[key], asked)
			} else if c.err == nil {
				s.Errorf("%q is missing from a result", key)
			}
		}
	}
}

// checkEnd checks that a call kept to its deadline, and failed only for a reason of its own.
func (s *loadSimulation) checkEnd(c *call, timeout time.Duration, b behaviour) {
	if timeout != noTimeout && !b.ignoresCtx && c.took > timeout {
		s.Errorf("a call with a timeout of %v took %v", timeout, c.took)
	}

	timedOut := errors.Is(c.err, context.DeadlineExceeded) && timeout != noTimeout && c.took >= timeout
	ownLoadFailed := b.err != nil && errors.Is(c.err, b.err)
	if c.err != nil && !timedOut && !ownLoadFailed && !b.panics {
		s.Errorf("a call with a timeout of %v got %v after %v", timeout, c.err, c.took)
	}
}

func (s *loadSimulation) checkFresh(key string, value int64, written int, asked time.Time) {
	s.mu.Lock()
	defer s.mu.Unlock()
	r := s.reads[value]
	age := asked.Sub(r.began)
	if r.key != key || r.written < written || age > s.duration {
		s.Errorf("asked for write %d of %q, and got write %d of %q, %v old", written, key, r.written, r.key, age)
	}
}

func (s *loadSimulation) load(ctx context.Context, keys []string, b behaviour) (map[string]int64, error) {
	values := s.read(keys)
	if b.ignoresCtx {
		ctx = context.WithoutCancel(ctx)
	}
	select {
	case <-time.After(b.takes):
	case <-ctx.Done():
		return nil, ctx.Err()
	}
	if b.panics {
		panic("oops")
	}
	return values, b.err
}

// beginReads reads keys.
func (s *loadSimulation) read(keys []string) map[string]int64 {
	s.mu.Lock()
	defer s.mu.Unlock()
	values := map[string]int64{}
	for _, key := range keys {
		values[key] = int64(len(s.reads))
		s.reads = append(s.reads, read{key: key, written: s.written[key], began: time.Now()})
	}

	if len(values) != len(keys) {
		s.Errorf("load was asked for a key twice: %q", keys)
	}
	return values
}
