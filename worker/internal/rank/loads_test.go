package rank

import (
	"fmt"
	"math"
	"testing"
	"time"

	"github.com/hotkey/hotkey/internal/top"
	"github.com/hotkey/hotkey/internal/traffic"
	"github.com/hotkey/hotkey/proto"
)

func proxied(key, node string, uses, replyBytes float64) traffic.Row {
	return traffic.Row{Key: key, Node: node, Load: traffic.Load{
		Uses:    traffic.Count{Sum: uses},
		Bytes:   traffic.Count{Sum: uses * replyBytes},
		Proxied: uses,
		Largest: replyBytes,
	}}
}

// shopTraffic returns an instance's rows for a period: 1,000 products a second, a large value and a counter.
func (r *rig) shopTraffic(period time.Duration) []traffic.Row {
	seconds := period.Seconds()
	counter := proxied("{sale}:stock", "b", 200*seconds, 10)
	counter.Writes = counter.Uses
	rows := []traffic.Row{proxied("large", "a", 10*seconds, 1e6), counter}
	for range int(1000 * seconds) {
		rows = append(rows, proxied(fmt.Sprint("product:", r.random.Int()), "b", 1, 100))
	}
	return rows
}

// watch asks q every second, while an instance sends the shop's traffic at this period. It returns the last list.
func (r *rig) watch(q top.Query, length, period time.Duration) (list top.List) {
	r.run(length, func() {
		if r.now%time.Second == 0 {
			list = r.ask(q)
		}
		if r.now%period == 0 && r.Observed(r.now) {
			r.AddTraffic(1, r.shopTraffic(period), r.now)
		}
	})
	return list
}

func describeGroups(groups []top.Group) (text string) {
	for _, g := range groups {
		text += fmt.Sprintf("%s=%.0f ", g.Name, g.UsesPerSecond)
	}
	return text
}

func TestEachViewOfTheSample(t *testing.T) {
	r := newRig()
	if list := r.watch(top.Query{Group: top.Families, Limit: 2}, 2*time.Second, TickEvery); !list.WarmingUp || len(list.Groups) > 0 {
		t.Errorf("at first the list is %+v", list)
	}

	for want, q := range map[string]top.Query{
		"product:*=1000 {sale}:stock=200 (other)=10 ": {Group: top.Families, Limit: 2},
		"large=10 (other)=1200 ":                      {Group: top.Families, By: top.ByBytes, Limit: 1},
		"a=10 b=1200 ":                                {Group: top.Nodes, By: top.ByBytes, Limit: 5},
		"sale=200 (other)=1010 ":                      {Group: top.Tags, Limit: 5},
		"b=1000 ":                                     {Group: top.Nodes, Match: "product:*", Limit: 5},
	} {
		list := r.watch(q, 5*time.Second, TickEvery)
		if got := describeGroups(list.Groups); got != want || list.WarmingUp {
			t.Errorf("%+v: got %s, want %s", q, got, want)
		}
	}

	large := r.ask(top.Query{By: top.ByBytes, Limit: 5}).Keys[0]
	if large.Key != "large" || *large.BytesPerSecond != 1e7 || *large.LargestReply != 1e6 || large.Share < 0.98 || large.MeasuredSeconds != 0 {
		t.Errorf("by bytes, the first key is %+v", large)
	}
	if keys := r.ask(top.Query{By: top.ByWrites, Limit: 5}).Keys; len(keys) != 1 || *keys[0].WritesPerSecond != 200 {
		t.Errorf("by writes, the keys are %+v", keys)
	}
	if matched := r.ask(top.Query{Match: "product:*", Limit: 5}).Matched; matched.UsesPerSecond != 1000 || matched.Share != 0.8264 {
		t.Errorf("the pattern's total is %+v", matched)
	}
}

func TestRatesDoNotRippleWhenMessagesAreOutOfStepWithTicks(t *testing.T) {
	r := newRig()
	q := top.Query{Group: top.Families, Limit: 1}
	r.watch(q, 5*time.Second, 400*time.Millisecond)
	for range 8 {
		if rate := r.watch(q, time.Second, 400*time.Millisecond).Groups[0].UsesPerSecond; math.Abs(rate-1000) > 30 {
			t.Errorf("the rate is %v", rate)
		}
	}
}

func TestTheSampleIsTakenOnlyWhileSomeoneLooks(t *testing.T) {
	r := newRig()
	r.watch(top.Query{Limit: 5}, 2*time.Second, TickEvery) // as the console's recorder does
	if quota := r.Quota(1, 1, r.now); quota != 0 {
		t.Errorf("a query without loads asks for %d rows", quota)
	}

	r.watch(top.Query{Limit: 5, Loads: true}, 3*time.Second, TickEvery)
	if busy, idle := r.Quota(1, 2000, r.now), r.Quota(2, 2000, r.now); busy != traffic.SampleSize || idle != minQuota {
		t.Errorf("the instance with all the traffic is asked for %d rows, and another for %d", busy, idle)
	}
	if r.SamplesAll(r.now) {
		t.Error("keys without a rule are asked for, though nobody wants them")
	}

	r.run(lookLasts+TickEvery, func() {})
	if r.Quota(1, 1, r.now) != 0 || r.loads.ticks != nil || r.sums.rates != nil {
		t.Error("the sample outlasts its viewer")
	}
}

func TestWhatWasNotMeasuredIsNil(t *testing.T) {
	r := newRig()
	var list top.List
	r.run(7*time.Second, func() {
		r.steady("java", 1000)
		r.steady("go", 500)
		r.AddTraffic(1, []traffic.Row{
			{Key: "java", Load: traffic.Load{Uses: traffic.Count{Sum: 50}, Opaque: 50}},
			{Key: "go", Load: traffic.Load{Uses: traffic.Count{Sum: 25}, Served: 20}},
		}, r.now)
		list = r.ask(top.Query{Limit: 2, Loads: true})
	})

	if java := list.Keys[0]; java.Load != (top.Load{}) {
		t.Errorf("of Java's key, it claims to know %+v", java.Load)
	}
	if k := list.Keys[1]; k.BytesPerSecond != nil || k.WritesPerSecond != nil || k.LargestReply != nil || *k.ServedFromMemory != 0.8 {
		t.Errorf("of Go's key, it claims to know %+v", k.Load)
	}
	if total := list.Total; total.UsesPerSecond != 1500 || total.Load != (top.Load{}) || total.WritesTrend != nil {
		t.Errorf("the total is %+v", total)
	}
}

func TestTheTotalCountsKeysWithoutARule(t *testing.T) {
	r := newRig()
	r.run(12*time.Second, func() {
		r.steady("ruled", 200)
		if r.now%TickEvery == 0 {
			count := func(n uint64) *uint64 { return new(n / 2) }
			r.AddTotals(&proto.Totals{
				Uses: count(200), Unruled: count(800), Served: count(100), Proxied: count(1000), Writes: count(300), Bytes: count(5000),
			}, r.now)
		}
	})

	list := r.ask(top.Query{Limit: 1})
	total := list.Total
	if total.UsesPerSecond != 1000 || *total.WritesPerSecond != 300 || *total.BytesPerSecond != 5000 || *total.ServedFromMemory != 0.1 {
		t.Errorf("the total is %+v", total)
	}
	if list.UsesPerSecond != 200 || *list.ServedFromMemory != 0.5 || r.TotalRate(r.now) != 1000 {
		t.Errorf("the list is %+v", list)
	}
}

func TestAnOlderWorkerMakesAListFromTheSamplePartial(t *testing.T) {
	older := &proto.Ranking{Keys: []*proto.RankedKey{{Key: new("a:1"), Rate: new(5.0)}, {Key: new("b:1"), Rate: new(9.0)}}}
	join := func(q top.Query) top.List { return top.Join(q, []*proto.Ranking{older}, nil) }

	if list := join(top.Query{Limit: 5, Loads: true}); list.Partial || len(list.Keys) != 2 {
		t.Errorf("by uses, the list is %+v", list)
	}
	if list := join(top.Query{Limit: 5, By: top.ByBytes}); !list.Partial || !list.OlderWorkers || len(list.Keys) != 0 {
		t.Errorf("by bytes, the list is %+v", list)
	}
	if list := join(top.Query{Limit: 5, Match: "a:*"}); len(list.Keys) != 1 || list.Matched != nil {
		t.Errorf("with a pattern, the list is %+v", list)
	}
}

// BenchmarkQuery gives a worker's time for a tick and a list by bytes, from a full sample in which no key repeats.
func BenchmarkQuery(b *testing.B) {
	r := newRig()
	q := top.Query{By: top.ByBytes, Limit: 20}
	tick := func() {
		r.now += TickEvery
		r.AddTraffic(1, r.shopTraffic(traffic.SampleSize*time.Millisecond), r.now)
		TickLoads([]*Table{r.Table}, r.now)
		r.ask(q)
	}
	for range 2 * loadTicks {
		tick()
	}
	for b.Loop() {
		tick()
	}
}
