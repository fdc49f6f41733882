package simulation

import (
	"container/heap"
	"fmt"
	"math/rand/v2"
	"os"
	"slices"
	"strconv"
	"strings"
	"testing"
	"testing/synctest"
	"time"
)

const defaultRuns = 36 // a dozen partitions, and two of each other kind of fault

func TestSimulation(t *testing.T) {
	first := numberFromEnvironment(t, "RAPID_SEED", 1)
	runs := numberFromEnvironment(t, "SIMULATION_RUNS", defaultRuns)
	until := time.Now().Add(time.Duration(numberFromEnvironment(t, "SIMULATION_SECONDS", 0)) * time.Second)

	seed := first
	for ; seed < first+runs || time.Now().Before(until); seed++ {
		checkSeed(t, seed)
	}
	t.Logf("seeds %d to %d pass", first, seed-1)
}

// What a seed does changes with the code, so each fault that these found also has a scenario in package track or worker.
func TestSeedsThatOnceFailed(t *testing.T) {
	for _, seed := range []uint64{147, 649, 4290, 5112, 5409, 6611, 6966, 32661, 33021} {
		checkSeed(t, seed)
	}
}

func checkSeed(t *testing.T, seed uint64) {
	t.Helper()
	if s := simulate(t, seed); s.failure != "" {
		t.Fatalf("seed %d: %s\nTo repeat it, set RAPID_SEED=%d SIMULATION_RUNS=1.\n%s", seed, s.failure, seed, s.readableTrace())
	}
}

func TestASeedRepeats(t *testing.T) {
	if first, second := simulate(t, 3), simulate(t, 3); !slices.Equal(first.trace, second.trace) {
		t.Errorf("two runs differ:\n%s\n\n%s", first.readableTrace(), second.readableTrace())
	}
}

func numberFromEnvironment(t *testing.T, name string, otherwise uint64) uint64 {
	text := os.Getenv(name)
	if text == "" {
		return otherwise
	}
	n, err := strconv.ParseUint(text, 10, 64)
	if err != nil {
		t.Fatalf("%s is %q; set it to a whole number", name, text)
	}
	return n
}

// A simulation is one run. Everything happens on one goroutine, apart from the broadcasters' timers.
type simulation struct {
	random *rand.Rand
	start  time.Time
	events eventQueue
	queued int
	// batchReady wakes the simulation when a broadcaster's timer has sent a batch.
	batchReady chan struct{}

	etcd      *etcd
	workers   []*worker // all that have ever run
	instances []*instance
	keys      []key
	nextKey   int
	addresses int // how many have been used

	fault      *fault
	stalled    []*pipe // those that hold messages until the fault ends
	lastChange time.Time
	changes    []time.Time // when workers have started, or been told to stop

	trace     []traceLine
	failure   string
	failedKey string
}

func simulate(t *testing.T, seed uint64) (s *simulation) {
	synctest.Test(t, func(*testing.T) {
		s = &simulation{
			random:     rand.New(rand.NewPCG(seed, 0)),
			start:      time.Now(),
			batchReady: make(chan struct{}, 1),
		}
		s.runUntil(s.start.Add(s.plan(seed)))
		s.checkOutcome()
	})
	return s
}

func (s *simulation) runUntil(end time.Time) {
	timer := time.NewTimer(0)
	defer timer.Stop()
	for s.failure == "" && time.Now().Before(end) {
		if wait := time.Until(s.events[0].at); wait > 0 {
			timer.Reset(wait)
			select {
			case <-timer.C:
			case <-s.batchReady:
			}
			synctest.Wait() // for the other timers of this instant
		} else {
			heap.Pop(&s.events).(event).run()
		}

		for _, w := range s.workers {
			w.writeBatch()
		}
	}
}

func (s *simulation) after(wait time.Duration, run func()) {
	s.queued++
	heap.Push(&s.events, event{at: time.Now().Add(wait), order: s.queued, run: run})
}

// every calls run at each interval, for as long as it returns true.
func (s *simulation) every(interval time.Duration, run func() bool) {
	s.after(interval, func() {
		if run() {
			s.every(interval, run)
		}
	})
}

func (s *simulation) between(least, most time.Duration) time.Duration {
	return least + time.Duration(s.random.Int64N(int64(most-least)))
}

func (s *simulation) oneIn(n int) bool { return s.random.IntN(n) == 0 }

func pick[T any](s *simulation, from []T) T { return from[s.random.IntN(len(from))] }

type event struct {
	at    time.Time
	order int
	run   func()
}

// An eventQueue is a heap, with the next event on top.
type eventQueue []event

func (q eventQueue) Len() int      { return len(q) }
func (q eventQueue) Swap(i, j int) { q[i], q[j] = q[j], q[i] }
func (q *eventQueue) Push(e any)   { *q = append(*q, e.(event)) }

func (q eventQueue) Less(i, j int) bool {
	if q[i].at.Equal(q[j].at) {
		return q[i].order < q[j].order
	}
	return q[i].at.Before(q[j].at)
}

func (q *eventQueue) Pop() any {
	last := len(*q) - 1
	e := (*q)[last]
	*q = (*q)[:last]
	return e
}

type traceLine struct {
	at   time.Duration
	key  string // empty unless the line concerns one key
	text string
}

func (s *simulation) log(format string, args ...any) { s.logKey("", format, args...) }

func (s *simulation) logKey(key, format string, args ...any) {
	s.trace = append(s.trace, traceLine{at: time.Since(s.start), key: key, text: fmt.Sprintf(format, args...)})
}

// fail ends the run. Its trace will show what happened to this key, and to no other.
func (s *simulation) fail(key, format string, args ...any) {
	if s.failure == "" {
		s.failure = fmt.Sprintf(format, args...)
		s.failedKey = key
		s.log("FAILED: %s", s.failure)
	}
}

func (s *simulation) readableTrace() string {
	var b strings.Builder
	for _, line := range s.trace {
		if line.key == "" || line.key == s.failedKey {
			fmt.Fprintf(&b, "%8.3f  %s\n", line.at.Seconds(), line.text)
		}
	}
	return b.String()
}
