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

func startTarget(t *testing.T, workers int) (Target, *testkit.Etcd) {
	etcd := testkit.StartEtcd(t)
	for range workers {
		cluster.Start(t, etcd, worker.Config{})
	}
	t.Cleanup(func() {
		if reply, err := etcd.Client.Get(context.Background(), "/jd/rules/", clientv3.WithPrefix()); err != nil || reply.Count > 0 {
			t.Errorf("rules were left behind: %v, %v", reply, err)
		}
	})
	return Target{Etcd: etcd.Config()}, etcd
}

func TestRealTraceGivesExactlyTheRightKeys(t *testing.T) {
	file, err := os.Open("../../shared/traces/web07.txt")
	if err != nil {
		testkit.Missing(t, "the trace ../shared/traces/web07.txt beside the checkout")
	}
	defer func() { _ = file.Close() }()
	target, _ := startTarget(t, 3)
	got, err := target.Replay(t.Context(), Trace{Source: file}, rules.Rule{Interval: 600 * time.Second, Threshold: 50, Duration: time.Minute}, 4)
	testkit.Must(t, err)
	if want := (ReplayResult{76118, 20484, 3, got.Seconds, 146, 146, []string{}, []string{}}); !reflect.DeepEqual(got, want) {
		t.Errorf("got %+v", got)
	}
}

func TestReplayNoticesMissesAndInventions(t *testing.T) {
	target, etcd := startTarget(t, 0)
	etcd.Put("/jd/whiteList/default", "lost")
	cluster.Start(t, etcd, worker.Config{})
	trace := strings.NewReader(strings.Repeat("lost\nodd\xff\n", 3) + "cold\n")
	got, err := target.Replay(t.Context(), Trace{Source: trace}, rules.Rule{Interval: 600 * time.Second, Threshold: 3, Duration: time.Minute}, 2)
	if err != nil || got.Found != 1 || !slices.Equal(got.Missed, []string{"lost"}) || len(got.Invented) != 0 {
		t.Errorf("got %+v, %v", got, err)
	}
	got = ReplayResult{}
	if got.compare(map[string]int{"cold": 2}, map[string]bool{"cold": true, "unseen": true}, 3); len(got.Invented) != 2 {
		t.Errorf("got %+v", got)
	}
}

func TestLoadCountsWhatTheWorkerCounted(t *testing.T) {
	target, etcd := startTarget(t, 0)
	w := cluster.Start(t, etcd, worker.Config{})
	for _, workload := range []Workload{Zipf, Uniform, Unique, Single} {
		d, err := target.newDriver(t.Context(), LoadOptions{Workload: workload, Connections: 4, Keys: 1000, Rules: 20, Apps: 2, Duration: 1})
		testkit.Must(t, err)
		before := w.Metric("reports_total", `outcome="counted"`)
		sent, err := d.drive(t.Context(), "", 100*time.Millisecond, 0)
		markers := int64(4 * d.pools[0].markers)
		if counted := int64(w.Metric("reports_total", `outcome="counted"`) - before); err != nil || sent == 0 || counted != sent+markers {
			t.Errorf("%s: sent %d and %d markers, and the worker counted %d (%v)", workload, sent, markers, counted, err)
		}
		d.end()
		w.Await(0, "reports_total", `app="bench`)
	}
}

func TestGeneratedReportsAreFullAndUnique(t *testing.T) {
	g, err := newGenerator(LoadOptions{Workload: Unique, Keys: 1, Rules: 1, Apps: 1})
	testkit.Must(t, err)
	seen := map[string]bool{}
	for range 100 {
		frames := proto.NewReader(bytes.NewReader(g.fill("shop")))
		for f, err := frames.Read(); err == nil; f, err = frames.Read() {
			for r := new(proto.Record); f.Next(r); {
				if seen[string(r.Key)] = true; len(r.ID) != 32 || len(r.Key) != 14 || r.Count != 1 || time.Since(time.UnixMilli(r.Time)).Abs() > time.Minute {
					t.Fatalf("got %+v", r)
				}
			}
		}
	}
	if len(seen) != 100*reportsPerWrite {
		t.Errorf("%d keys are distinct", len(seen))
	}
}

func TestFanoutLatencyAndFloorRun(t *testing.T) {
	target, _ := startTarget(t, 1)
	fanout, err := target.Fanout(t.Context(), FanoutOptions{Connections: 20, Rate: 500, Duration: 200 * time.Millisecond})
	if err != nil || fanout.Deliveries.Count != 2000 || fanout.LagMillis <= 0 {
		t.Errorf("fanout: %+v, %v", fanout, err)
	}
	o := LoadOptions{Workload: Zipf, Connections: 2, Keys: 100, Rules: 1, Apps: 1, Duration: 230 * time.Millisecond}
	latency, err := target.Latency(t.Context(), o)
	if err != nil || latency.Idle.Samples != 10 || latency.HalfLoad.P99Millis < latency.HalfLoad.P50Millis || latency.HalfLoad.ReportsPerSecond == 0 {
		t.Errorf("latency: %+v, %v", latency, err)
	}
	l, err := net.Listen("tcp", "127.0.0.1:0")
	testkit.Must(t, err)
	defer func() { _ = l.Close() }()
	go Sink(l)
	if floor, err := Floor(t.Context(), l.Addr().String(), os.Getpid(), o); err != nil || floor.Count == 0 || runtime.GOOS == "linux" && floor.PerCPUSecond == 0 {
		t.Errorf("floor: %+v, %v", floor, err)
	}
}

func TestOffloadThroughRealClients(t *testing.T) {
	target, _ := startTarget(t, 2)
	var trace strings.Builder
	for i := range 2000 {
		fmt.Fprintf(&trace, "hot\ncold%d\n", i)
	}
	got, err := target.Offload(t.Context(), Trace{Source: strings.NewReader(trace.String())}, rules.Rule{Interval: time.Minute, Threshold: 10, Duration: time.Minute}, 3, 2000)
	if err != nil || got.Reads != 4000 || got.HotKeys != 1 || got.Share <= 0 || got.Share >= 0.5 {
		t.Errorf("got %+v, %v", got, err)
	}
}

func TestTry(t *testing.T) {
	// At 10 uses a second in all, "a" and "b" are each used 5 times a second for 20 s, and then "c" 10 times for 30 s.
	trace := strings.Repeat("ka\nkb\n", 100) + strings.Repeat("kc\n", 300) + "other\n"
	got, err := Try(t.Context(), Trace{Source: strings.NewReader(trace)}, TryOptions{
		Rules:      []rules.Rule{{Key: "k", Prefix: true, Interval: 2 * time.Second, Threshold: 1, Duration: 10 * time.Second}},
		Thresholds: []int{5, 15, 50}, Rate: 10, Instances: 2,
	})
	testkit.Must(t, err)
	// A key is served after its first threshold uses, less 2 loads in every 10 s.
	want := TryResult{Format: "keys", Reads: 501, Unmatched: 1, Seconds: 50, Rules: []RuleResult{
		{"k", 5, 500, 471, 3, []KeyResult{{"kc", 20.46, 300 - 5 - 6, 1}, {"ka", 0.86, 100 - 5 - 4, 1}, {"kb", 0.96, 100 - 5 - 4, 1}}},
		{"k", 15, 500, 279, 1, []KeyResult{{"kc", 21.46, 300 - 15 - 6, 1}}},
		{"k", 50, 500, 0, 0, []KeyResult{}},
	}}
	if !reflect.DeepEqual(got, want) {
		t.Errorf("got  %+v\nwant %+v", got, want)
	}
}

func TestTrySpreadsWholeSecondsAndHonoursWrites(t *testing.T) {
	o := TryOptions{Rules: []rules.Rule{{Key: rules.Any, Interval: time.Second, Threshold: 2, Duration: time.Minute}}}
	for trace, want := range map[string]int64{
		strings.Repeat(`::1 - - [21/Dec/2026:03:18:19 +0000] "GET /a HTTP/1.1" 200 5`+"\n", 10): 7,
		`1.1 [0 a] "GET" "k"
1.2 [0 a] "GET" "k"
1.3 [0 a] "GET" "k"
1.4 [0 a] "GET" "k"
1.5 [0 a] "SET" "k" "v"
1.6 [0 a] "GET" "k"
1.7 [0 a] "GET" "k"`: 2,
	} {
		if got, err := Try(t.Context(), Trace{Source: strings.NewReader(trace)}, o); err != nil || got.Rules[0].Served != want {
			t.Errorf("got %+v, %v; want %d served", got, err, want)
		}
	}
}
