package bench

import (
	"bytes"
	"context"
	"fmt"
	"net"
	"os"
	"reflect"
	"runtime"
	"slices"
	"strings"
	"testing"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/hotkey/hotkey/internal/testkit"
	"github.com/hotkey/hotkey/proto"
	"github.com/hotkey/hotkey/rules"
	"github.com/hotkey/hotkey/test/cluster"
	"github.com/hotkey/hotkey/worker"
)

// startTarget starts etcd and some workers, and checks at the end that no rules are left behind.
func startTarget(t *testing.T, workers int) (Target, *testkit.Etcd) {
	etcd := testkit.StartEtcd(t)
	for range workers {
		cluster.Start(t, etcd, worker.Config{})
	}
	t.Cleanup(func() {
		reply, err := etcd.Client.Get(context.Background(), "/jd/rules/", clientv3.WithPrefix())
		if err != nil || reply.Count > 0 {
			t.Errorf("rules were left behind: %v, %v", reply, err)
		}
	})
	return Target{Etcd: etcd.Config()}, etcd
}

func traceOf(text string) Trace {
	return Trace{Source: strings.NewReader(text)}
}

func TestRealTraceGivesExactlyTheRightKeys(t *testing.T) {
	file, err := os.Open("../../shared/traces/web07.txt")
	if err != nil {
		testkit.Missing(t, "the trace ../shared/traces/web07.txt beside the checkout")
	}
	defer func() { _ = file.Close() }()
	target, _ := startTarget(t, 3)

	rule := rules.Rule{Interval: 600 * time.Second, Threshold: 50, Duration: time.Minute}
	got, err := target.Replay(t.Context(), Trace{Source: file}, rule, 4)
	testkit.Must(t, err)

	want := ReplayResult{
		Uses:     76118,
		Keys:     20484,
		Workers:  3,
		Seconds:  got.Seconds,
		Expected: 146,
		Found:    146,
		Missed:   []string{},
		Invented: []string{},
	}
	if !reflect.DeepEqual(got, want) {
		t.Errorf("got  %+v\nwant %+v", got, want)
	}
}

func TestReplayNoticesMisses(t *testing.T) {
	target, etcd := startTarget(t, 0)
	etcd.Put("/jd/whiteList/default", "lost")
	cluster.Start(t, etcd, worker.Config{})

	trace := traceOf(strings.Repeat("lost\nodd\xff\n", 3) + "cold\n")
	rule := rules.Rule{Interval: 600 * time.Second, Threshold: 3, Duration: time.Minute}
	got, err := target.Replay(t.Context(), trace, rule, 2)
	testkit.Must(t, err)

	if got.Found != 1 || !slices.Equal(got.Missed, []string{"lost"}) || len(got.Invented) != 0 {
		t.Errorf("got %+v", got)
	}
}

func TestReplayNoticesInventions(t *testing.T) {
	counts := map[string]int{"cold": 2}
	pushed := map[string]bool{"cold": true, "unseen": true}

	var got ReplayResult
	got.compare(counts, pushed, 3)
	if !slices.Equal(got.Invented, []string{"cold", "unseen"}) {
		t.Errorf("got %+v", got)
	}
}

func TestLoadCountsWhatTheWorkerCounted(t *testing.T) {
	const connections = 4
	target, etcd := startTarget(t, 0)
	w := cluster.Start(t, etcd, worker.Config{})
	countedSoFar := func() int64 { return int64(w.Metric("reports_total", `outcome="counted"`)) }

	for i, workload := range []Workload{Zipf, Uniform, Unique, Single, Zipf, Single} {
		d, err := target.newDriver(t.Context(), LoadOptions{
			Workload:    workload,
			Connections: connections,
			Keys:        1000,
			Rules:       20,
			Apps:        2,
			Packed:      i >= 4,
			Duration:    time.Nanosecond, // It must be positive, but drive is given its own.
		})
		testkit.Must(t, err)

		before := countedSoFar()
		sent, err := d.drive(t.Context(), "", 100*time.Millisecond, fullSpeed)
		markers := int64(connections * d.pools[0].markers)
		// A worker pushes a marker before it adds that read to its metrics.
		testkit.Eventually(t, "the metrics have the last read", func() bool { return err != nil || countedSoFar()-before >= sent+markers })
		counted := countedSoFar() - before
		if err != nil || sent == 0 || counted != sent+markers {
			t.Errorf("%s: sent %d and %d markers, and the worker counted %d (%v)", workload, sent, markers, counted, err)
		}

		d.end()
		w.Await(0, "reports_total", `app="bench`)
	}
}

func TestClientsKeepToTheirRate(t *testing.T) {
	target, _ := startTarget(t, 1)
	options := ClientsOptions{Clients: 2, Rate: 5000, Keys: 1_000_000, Duration: 500 * time.Millisecond}
	result, err := target.Clients(t.Context(), options)
	testkit.Must(t, err)

	if uses := result.Clients.Count; uses == 0 || uses > 5000 || result.Worker.Count != uses || result.Map.Count == 0 {
		t.Errorf("got %+v", result)
	}

	options.Rate = 0
	if _, err := target.Clients(t.Context(), options); err == nil {
		t.Error("a rate of zero was taken")
	}
}

func TestGeneratedReportsAreFullAndUnique(t *testing.T) {
	const writes = 100
	g, err := newGenerator(LoadOptions{Workload: Unique, Keys: 1, Rules: 1, Apps: 1})
	testkit.Must(t, err)

	seen := map[string]bool{}
	var record proto.Record
	for range writes {
		frames := proto.NewReader(bytes.NewReader(g.fill("shop")))
		for {
			frame, err := frames.Read()
			if err != nil {
				break
			}
			for frame.Next(&record) {
				seen[string(record.Key)] = true
				full := len(record.ID) == 32 && len(record.Key) == 14 && record.Count == 1
				recent := time.Since(time.UnixMilli(record.Time)).Abs() <= time.Minute
				if !full || !recent {
					t.Fatalf("got %+v", &record)
				}
			}
		}
	}

	if len(seen) != writes*reportsPerWrite {
		t.Errorf("%d keys are distinct, want %d", len(seen), writes*reportsPerWrite)
	}
}

func TestFanoutDeliversEveryKeyToEveryConnection(t *testing.T) {
	target, _ := startTarget(t, 1)
	got, err := target.Fanout(t.Context(), FanoutOptions{Connections: 20, Rate: 500, Duration: 200 * time.Millisecond})
	testkit.Must(t, err)

	if got.Deliveries.Count != 2000 || got.LagMillis <= 0 {
		t.Errorf("got %+v", got)
	}
}

// shortLoad lasts for ten probes.
func shortLoad() LoadOptions {
	return LoadOptions{Workload: Zipf, Connections: 2, Keys: 100, Rules: 1, Apps: 1, Duration: 10 * probeInterval}
}

func TestLatencyIsMeasuredIdleAndUnderLoad(t *testing.T) {
	target, _ := startTarget(t, 1)
	got, err := target.Latency(t.Context(), shortLoad())
	testkit.Must(t, err)

	if got.Idle.Samples != 10 {
		t.Errorf("idle: got %+v, want 10 samples", got.Idle)
	}
	if half := got.HalfLoad; half.P99Millis < half.P50Millis || half.ReportsPerSecond == 0 {
		t.Errorf("at half load: got %+v", half)
	}
}

func TestFloorMeasuresASink(t *testing.T) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	testkit.Must(t, err)
	defer func() { _ = listener.Close() }()
	go Sink(listener)

	got, err := Floor(t.Context(), listener.Addr().String(), os.Getpid(), shortLoad())
	testkit.Must(t, err)

	if got.Count == 0 {
		t.Errorf("nothing was sent: %+v", got)
	}
	if runtime.GOOS == "linux" && got.PerCPUSecond == 0 {
		t.Errorf("no CPU time was measured: %+v", got)
	}
}

func TestOffloadThroughRealClients(t *testing.T) {
	target, _ := startTarget(t, 2)
	var keys strings.Builder
	for i := range 2000 {
		fmt.Fprintf(&keys, "hot\ncold%d\n", i)
	}

	rule := rules.Rule{Interval: time.Minute, Threshold: 10, Duration: time.Minute}
	got, err := target.Offload(t.Context(), traceOf(keys.String()), rule, 3, 2000)
	testkit.Must(t, err)

	if got.Reads != 4000 || got.HotKeys != 1 {
		t.Errorf("got %+v, want 4000 reads and one hot key", got)
	}
	if got.Share <= 0 || got.Share >= 0.5 {
		t.Errorf("%v of the reads came from memory, but only half are of the hot key", got.Share)
	}
}

func TestFleetCountsItsUsesAndTimesItsSpikes(t *testing.T) {
	etcd := testkit.StartEtcd(t)
	w := cluster.Start(t, etcd, worker.Config{})
	checked := false
	target := Target{Etcd: etcd.Config(), Progress: func(step string) {
		// By then 400 uses have been made, and among so many keys nearly each is a report of its own.
		if step == "spike 2 of 3" {
			testkit.Eventually(t, "the worker has read the uses", func() bool { return w.Metric("reports_total") >= 390 })
			checked = true
		}
	}}
	options := FleetOptions{
		Instances: 4, Rate: 100, Workload: Uniform, Keys: 1_000_000, KeyLengths: "14,200",
		Interval: time.Minute, Threshold: 50, Duration: time.Second, Spikes: 3, SpikeRate: 5000,
	}
	result, err := target.Fleet(t.Context(), options)
	testkit.Must(t, err)

	if !checked || result.Clients.Count == 0 {
		t.Errorf("got %+v", result)
	}
	d := result.Detection
	// A spike that never saw its deciding use would be timed from the year 1.
	if d.Spikes != 3 || d.P50Millis <= 0 || d.P50Millis > d.P95Millis || d.MaxMillis > millis(2*workerTimeout) {
		t.Errorf("got %+v", d)
	}
}

func TestAKeyListKeepsEachKeysLength(t *testing.T) {
	keys, err := newKeyList(Uniform, 10, "14,74", 1000)
	testkit.Must(t, err)
	byLength := map[int]map[string]bool{14: {}, 74: {}}
	for range 3000 { // The list starts over.
		key := keys.next()
		byLength[len(key)][key] = true
	}
	if len(byLength[14]) != 5 || len(byLength[74]) != 5 {
		t.Errorf("the keys are %v", byLength)
	}
}
