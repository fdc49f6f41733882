package worker

import (
	"math"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/hotkey/hotkey/internal/detect"
	"github.com/hotkey/hotkey/internal/top"
	"github.com/hotkey/hotkey/proto"
	"github.com/hotkey/hotkey/rules"
	"github.com/hotkey/hotkey/worker/internal/rank"
)

func listOf(w *Worker, app string) top.List {
	q := top.Query{Limit: 10}
	return top.Join(q, []*proto.Ranking{w.rank(app, q.Proto())}, nil)
}

func TestAListSaysWhetherItsAppHasRulesAndClients(t *testing.T) {
	w := idleWorker(t, Limits{}, unreachable)
	expect := func(app string, noRules, noClients bool) {
		t.Helper()
		if list := listOf(w, app); list.NoRules != noRules || list.NoClients != noClients {
			t.Errorf("the list of %s is %+v", app, list)
		}
	}
	expect("shpo", true, true)
	expect("shop", false, true)
	joinedConn(w)
	expect("shop", false, false)
}

func TestALateReportMarksTheRates(t *testing.T) {
	w := idleWorker(t, Limits{}, unreachable)
	c := joinedConn(w)
	report := reportStream(1, 1, func() uint64 { return 1 })
	w.loops[0].consume(c, report, time.Second)
	if listOf(w, "shop").UsesLost {
		t.Error("a report that was in time counts as lost")
	}
	w.loops[0].consume(c, report, 7*time.Second)
	if !listOf(w, "shop").UsesLost {
		t.Error("a late report has left no mark")
	}
}

func TestFloorsAreMadeOnceATick(t *testing.T) {
	w := idleWorker(t, Limits{}, unreachable)
	a := joinedConn(w).app
	before := w.floorsOf(a)
	rule := &rules.Rule{Interval: 2 * time.Second, Duration: time.Hour}
	a.broadcaster.MarkHot([]detect.Hot{
		{Key: []byte("sku__1"), Count: 100, Rule: rule},
		{Key: []byte("sku__2"), Count: 300, Rule: rule},
	})
	if w.floorsOf(a) != before {
		t.Error("they were made again within a tick")
	}
	w.tickRankings()
	if after := w.floorsOf(a); after.unreported != 200 || after.highestFirst[0] != (floor{key: "sku__2", rate: 150}) {
		t.Errorf("after a tick they are %+v", after)
	}

	// Of two workers, each has one of the keys.
	p := *a.policy.Load()
	p.roster = &proto.Roster{Workers: []*proto.Listing{{}, {}}}
	p.roster.Workers[proto.Shard("sku__1", 2)].Lease = &w.id
	a.policy.Store(&p)
	w.tickRankings()
	if rate := w.floorsOf(a).unreported; rate != 50 {
		t.Errorf("with one key gone to another worker, they add %v", rate)
	}
}

// A timedWorker is fed reports without sockets. Its clock runs only while it
// works, so its ranking takes as many samples as that of a saturated worker.
type timedWorker struct {
	*Worker
	ranks    bool
	busy     time.Duration
	nextTick time.Duration
}

// stopRanking floods the table, which is then never ticked, until it takes next to no sample.
func (w *timedWorker) stopRanking() {
	w.ranks = false
	table := joinedConn(w.Worker).app.ranks
	for flood := make([]rank.Sample, 10_000); table.Step() < math.MaxInt32; {
		table.Add(0, flood, 0)
	}
}

func (w *timedWorker) play(stream []byte) {
	c := joinedConn(w.Worker) // on a new connection, the stream's old times are not late
	start := time.Now()
	for len(stream) > 0 {
		piece := stream[:min(len(stream), readSize)]
		stream = stream[len(piece):]
		w.loops[0].consume(c, piece, w.busy)
	}
	if w.ranks && w.busy >= w.nextTick {
		w.nextTick += rank.TickEvery
		c.app.ranks.Tick(w.busy)
		rank.ShareBudget([]*rank.Table{c.app.ranks})
	}
	w.busy += time.Since(start)
}

// BenchmarkRankingCost gives the share of a saturated loop's throughput that ranking takes while nobody looks.
// An op is 100,000 reports to a worker that ranks and to one that does not. They take
// turns, so that the machine's noise falls on both. The one that does not still asks its sampler, which skips.
func BenchmarkRankingCost(b *testing.B) {
	const reports, streams = 100_000, 20
	random := rand.New(rand.NewPCG(1, 2))
	for _, workload := range []struct {
		name string
		next func() uint64
	}{
		{"zipf", rand.NewZipf(random, 1.01, 1, 1e6-1).Uint64},
		{"uniform", func() uint64 { return random.Uint64N(1e6) }},
	} {
		b.Run(workload.name, func(b *testing.B) {
			var traffic [streams][]byte
			for i := range traffic {
				traffic[i] = reportStream(reports, 100, workload.next)
			}
			with := &timedWorker{Worker: idleWorker(b, Limits{Loops: 1}, unreachable), ranks: true}
			without := &timedWorker{Worker: idleWorker(b, Limits{Loops: 1}, unreachable)}
			without.stopRanking()
			round := func(i int) {
				// They play different streams, so that neither finds its own in the cache.
				with.play(traffic[i%streams])
				without.play(traffic[(i+streams/2)%streams])
			}

			for i := 0; with.busy < 3*rank.TickEvery; i++ { // until the tables have grown and the step has settled
				round(i)
			}
			withBefore, withoutBefore := with.busy, without.busy
			for i := 0; b.Loop(); i++ {
				round(i)
			}
			withTime, withoutTime := float64(with.busy-withBefore), float64(without.busy-withoutBefore)
			b.ReportMetric(withTime/float64(b.N*reports), "ns/ranked-report")
			b.ReportMetric(withoutTime/float64(b.N*reports), "ns/unranked-report")
			b.ReportMetric(100*(1-withoutTime/withTime), "cost-%")
		})
	}
}
