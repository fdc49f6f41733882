package ingest

import (
	"errors"
	"fmt"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hotkey/hotkey/console/internal/store"
	"github.com/hotkey/hotkey/internal/feed"
	"github.com/hotkey/hotkey/internal/testkit"
	"github.com/hotkey/hotkey/internal/top"
	"github.com/hotkey/hotkey/proto"
	"github.com/hotkey/hotkey/rules"
)

// startRecording records app shop, which workers serve, from now on. On the fake clock that is the start of a minute.
func startRecording(t *testing.T, workers ...string) (r *Receiver, start time.Time) {
	r = newReceiver(openStore(t))
	return r, recordWith(t, r, workers...)
}

func recordWith(t *testing.T, r *Receiver, workers ...string) (start time.Time) {
	stopped := make(chan struct{})
	go func() {
		defer close(stopped)
		r.RecordTop(t.Context(), func() []string { return []string{"shop"} }, func(string) []string { return workers })
	}()
	t.Cleanup(func() { <-stopped })
	return time.Now().UTC()
}

// awaitMinute returns a minute of app shop, once its last sample has been stored.
func awaitMinute(t *testing.T, r *Receiver, minute time.Time) store.TopMinute {
	t.Helper()
	time.Sleep(time.Until(minute.Add(time.Minute + sampleLag + 2*answerTimeout)))
	stored, err := r.store.TopAt(t.Context(), "shop", minute)
	testkit.Must(t, err)
	return stored
}

func storedKey(key string, mean, peak float64) store.TopKey {
	return store.TopKey{Key: key, Rate: store.Rate{UsesPerSecond: mean, Peak: peak}}
}

// burstingKey has 600 uses in each second from burstStart to burstEnd, which its trend shows as a worker's would.
func burstingKey(burstStart, burstEnd time.Time) *proto.RankedKey {
	k := steadyKey("burst", 0)
	trendStart := time.Now().Add(-sampleLag - top.TrendSeconds*time.Second)
	for i := range k.Trend {
		second := trendStart.Add(time.Duration(i) * time.Second)
		if !second.Before(burstStart) && second.Before(burstEnd) {
			k.Trend[i] = 600
		}
	}
	return k
}

func TestEachSecondIsRecordedOnceAndInItsOwnMinute(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r, start := startRecording(t, "one")
		w := connect(t, r, "one")
		w.onQuestion(func(question *feed.RankCall) {
			assertEqual(t, question.Query.GetAll(), false)
			burst := burstingKey(start.Add(57*time.Second), start.Add(61*time.Second))
			ranking := rankingOf(steadyKey("steady", 20), burst)
			ranking.Rate = new(500.0)
			w.answer(question.ID, ranking)
		})

		assertEqual(t, awaitMinute(t, r, start), store.TopMinute{
			App:           "shop",
			Time:          start,
			UsesPerSecond: 500,
			Keys:          []store.TopKey{storedKey("burst", 30, 600), storedKey("steady", 20, 20)},
		})
		next := awaitMinute(t, r, start.Add(time.Minute))
		assertEqual(t, next.Keys, []store.TopKey{storedKey("steady", 20, 20), storedKey("burst", 10, 600)})
	})
}

func TestOnlyTheBusiestKeysAreRecorded(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var workers []string
		for i := range 30 {
			workers = append(workers, fmt.Sprint("worker", i))
		}
		r, start := startRecording(t, workers...)
		for i, worker := range workers {
			connectSteady(t, r, worker, fmt.Sprint("key", i+1), float64(i+1))
		}

		minute := awaitMinute(t, r, start)
		assertEqual(t, len(minute.Keys), keptKeys)
		assertEqual(t, minute.Keys[keptKeys-1], storedKey("key11", 11, 11))
		assertEqual(t, minute.UsesPerSecond, 465)
	})
}

func TestAKeyThatJavaClientsDoNotReportIsRecordedAsALowerBound(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r, start := startRecording(t, "one")
		w := connect(t, r, "one")
		w.onQuestion(func(question *feed.RankCall) {
			ranking := rankingOf(&proto.RankedKey{Key: new("java"), Rate: new(50.0), LowerBound: new(true)})
			ranking.SilentClients = new(int32(1))
			w.answer(question.ID, ranking)
		})

		minute := awaitMinute(t, r, start)
		want := store.TopKey{Key: "java", Rate: store.Rate{UsesPerSecond: 50, Peak: 50, LowerBound: true}}
		assertEqual(t, minute.Keys, []store.TopKey{want})
		assertEqual(t, minute.LowerBound, true)
	})
}

func TestAMinuteWithASilentWorkerIsPartial(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r, start := startRecording(t, "new", "old")
		connectSteady(t, r, "new", "a", 100)
		connectSilent(t, r)

		minute := awaitMinute(t, r, start)
		assertEqual(t, minute.Partial, true)
		assertEqual(t, minute.Keys, []store.TopKey{storedKey("a", 100, 100)})
	})
}

func TestAMinuteIsPartialIfAWorkerHasNoFeed(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r, start := startRecording(t, "one", "cut off")
		connectSteady(t, r, "one", "a", 100)

		assertEqual(t, awaitMinute(t, r, start).Partial, true)
	})
}

func TestASilentWorkerOfAnotherAppLeavesAMinuteWhole(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r, start := startRecording(t, "one")
		connectSteady(t, r, "one", "a", 100)
		connectSilent(t, r)

		assertEqual(t, awaitMinute(t, r, start).Partial, false)
	})
}

func TestTimeWithoutWorkersIsNotRecordedAsQuiet(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r, start := startRecording(t, "one")
		connectSteady(t, r, "of another app", "b", 0)
		time.Sleep(90 * time.Second)
		connectSteady(t, r, "one", "a", 100)

		half := awaitMinute(t, r, start.Add(time.Minute))
		assertEqual(t, half.Partial, true)
		assertEqual(t, half.Keys, []store.TopKey{storedKey("a", 100, 100)})

		if _, err := r.store.TopAt(t.Context(), "shop", start); !errors.Is(err, store.ErrNotFound) {
			t.Errorf("for the minute without workers, got %v", err)
		}
	})
}

func TestTrafficIsRecordedWithoutRulesAndWithoutASample(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newReceiver(openStore(t))
		r.rulesOf = func(string) *rules.Set { return nil }
		start := recordWith(t, r, "one")
		steady := func(rate float64) []float32 { return steadyKey("", rate).Trend }
		totals := &proto.TotalTrends{Unruled: steady(900), Proxied: steady(900), Writes: steady(40), Bytes: steady(5000)}

		time.Sleep(sampleInterval + TrafficDelay) // The first sample has no worker.
		w := connect(t, r, "one")
		w.onQuestion(func(question *feed.RankCall) {
			assertEqual(t, question.Query.GetAll() || question.Query.GetLoads(), false)
			w.answer(question.ID, &proto.Ranking{Totals: totals})
		})
		time.Sleep(sampleInterval)

		points, err := r.store.Traffic(t.Context(), "shop", start, sampleInterval)
		testkit.Must(t, err)
		assertEqual(t, points, []store.TrafficPoint{
			{Time: start.Add(sampleInterval), Uses: 900, Writes: new(40.0), Served: new(0.0), Bytes: new(5000.0)},
		})
		if _, err := r.store.TopAt(t.Context(), "shop", start); !errors.Is(err, store.ErrNotFound) {
			t.Errorf("for the busiest keys with a rule, got %v", err)
		}
	})
}
