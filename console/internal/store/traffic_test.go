package store

import (
	"strings"
	"testing"
	"time"

	"github.com/hotkey/hotkey/internal/testkit"
)

func trafficOfShop(t *testing.T, s *Store, from time.Time, step time.Duration) []TrafficPoint {
	t.Helper()
	points, err := s.Traffic(t.Context(), "shop", from, step)
	testkit.Must(t, err)
	return points
}

func TestTrafficIsAveragedOverTheRecordedSeconds(t *testing.T) {
	s := open(t, t.TempDir())
	goOnly := TrafficSample{App: "shop", Start: evening(0), Uses: 500, Served: new(100.0)}
	withProxy := TrafficSample{
		App: "shop", Start: evening(0).Add(10 * time.Second), LowerBound: true,
		Uses: 1500, Writes: new(200.0), Served: new(300.0), Bytes: new(9000.0),
	}
	quiet := TrafficSample{App: "shop", Start: evening(2)}
	ofBlog := TrafficSample{App: "blog", Start: evening(1), Uses: 7}
	testkit.Must(t, s.AddTraffic(t.Context(), goOnly, withProxy, quiet, ofBlog))
	testkit.Must(t, s.AddTraffic(t.Context(), withProxy)) // as after a quick restart

	assertEqual(t, trafficOfShop(t, s, evening(0), SampleSeconds*time.Second), []TrafficPoint{
		{Time: goOnly.Start, Uses: 100, Served: new(20.0)},
		{Time: withProxy.Start, Uses: 300, Writes: new(40.0), Served: new(60.0), Bytes: new(1800.0), LowerBound: true},
		{Time: quiet.Start},
	})
	assertEqual(t, trafficOfShop(t, s, evening(0), time.Minute), []TrafficPoint{
		{Time: evening(0), Uses: 200, Writes: new(20.0), Served: new(40.0), Bytes: new(900.0), LowerBound: true},
		{Time: evening(2)},
	})
	assertEqual(t, trafficOfShop(t, s, evening(-1), 24*time.Minute), []TrafficPoint{
		{Time: evening(-1), Uses: 133.33, Writes: new(13.33), Served: new(26.67), Bytes: new(600.0), LowerBound: true},
	})
}

func TestSamplesAreKeptBrieflyAndMinutesForTheRetention(t *testing.T) {
	s := open(t, t.TempDir())
	now := time.Now().UTC().Truncate(time.Minute)
	hourAgo := now.Add(-time.Hour)
	dayAgo := now.Add(-24 * time.Hour)
	for _, start := range []time.Time{dayAgo, hourAgo, now} {
		testkit.Must(t, s.AddTraffic(t.Context(), TrafficSample{App: "shop", Start: start}))
	}

	testkit.Must(t, s.Prune(t.Context(), hourAgo, 1<<30))
	assertEqual(t, trafficOfShop(t, s, dayAgo, SampleSeconds*time.Second), []TrafficPoint{{Time: now}})
	assertEqual(t, trafficOfShop(t, s, dayAgo, time.Minute), []TrafficPoint{{Time: hourAgo}, {Time: now}})
}

func TestTheSizeCapHoldsWithOnlyTraffic(t *testing.T) {
	s := open(t, t.TempDir())
	longName := strings.Repeat("a", 800)
	last := time.Now().Add(-time.Hour).Truncate(time.Minute)
	var samples []TrafficSample
	for minute := range 1000 {
		samples = append(samples, TrafficSample{App: longName, Start: last.Add(-time.Duration(minute) * time.Minute)})
	}
	testkit.Must(t, s.AddTraffic(t.Context(), samples...))

	pruneToOneMiB(t, s)
	assertEqual(t, selectNumber(t, s, `SELECT max(start) FROM traffic`), last.Unix())
}
