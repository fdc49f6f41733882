package worker_test

import (
	"encoding/json"
	"fmt"
	"math"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/hotkey/hotkey/internal/testkit"
	"github.com/hotkey/hotkey/proto"
	"github.com/hotkey/hotkey/test/cluster"
	"github.com/hotkey/hotkey/worker"
)

// In the apps shop and blog, three uses of a key that starts with "k" make it
// hot, and so does one use of a marker. Both stay hot for longer than any test.
func shopRules() string {
	return "[" + cluster.Rule("k", 600, 3, 600) + "," + cluster.Rule("marker", 600, 1, 600) + "]"
}

func start(t *testing.T, config worker.Config) (*testkit.Etcd, *cluster.Worker) {
	t.Helper()
	t.Parallel()
	etcd := testkit.StartEtcd(t)
	etcd.Put("/jd/rules/shop", shopRules())
	etcd.Put("/jd/rules/blog", shopRules())
	return etcd, cluster.Start(t, etcd, config)
}

// expect checks all that p has been pushed so far. Pushes keep their order,
// so nothing is still on its way once a marker has come back.
func expect(t *testing.T, p *testkit.Peer, want ...string) {
	t.Helper()
	marker := fmt.Sprint("marker", time.Now().UnixNano())
	p.Sync()
	p.Report(untimed(p.Key(marker, 1)))
	got := slices.DeleteFunc(p.Until(marker), func(key string) bool { return strings.HasPrefix(key, "marker") })
	slices.Sort(got)
	slices.Sort(want)
	if !slices.Equal(got, want) {
		t.Errorf("%s was pushed %.100q, want %.100q", p.App, got, want)
	}
}

func with(k *proto.Key, change func(*proto.Key)) *proto.Key {
	change(k)
	return k
}

// untimed takes the time off a report, so that it does not count as late however long it takes to arrive.
func untimed(k *proto.Key) *proto.Key {
	k.Time = nil
	return k
}

func removal(p *testkit.Peer, key string, invalidate bool) *proto.Key {
	return with(p.Key(key, 1), func(k *proto.Key) { k.Remove, k.Invalidate = new(true), &invalidate })
}

func TestInstancesAddUpAndAllAreTold(t *testing.T) {
	_, w := start(t, worker.Config{})
	a, b, c, other := w.Join("shop"), w.Join("shop"), w.Join("shop"), w.Join("blog")
	a.Report(a.Key("k1", 2), a.Key("k2", 2), with(a.Key("k2", 2), func(k *proto.Key) { k.Type = proto.KeyType_OTHER.Enum() }))
	other.Report(other.Key("k2", 2))
	a.Sync()
	b.Report(b.Key("k1", 1))
	push := c.Pushed()
	if push.GetKey() != "k1" || push.GetApp() != "shop" || push.GetCount() != 3 || push.Type == nil || push.Remove == nil || push.Time == nil {
		t.Errorf("pushed %v", push)
	}
	a.Report(a.Key("k1", 100)) // suppressed
	expect(t, a, "k1")
	expect(t, b, "k1")
	expect(t, other)
}

func TestBadReportsCostOnlyThemselves(t *testing.T) {
	_, w := start(t, worker.Config{})
	p, victim := w.Join("shop"), w.Join("blog")
	longest := strings.Repeat("k", proto.MaxKey)
	p.Report(
		p.Key("k-saturated", math.MaxInt64), p.Key("k-saturated", math.MaxInt64),
		p.Key("k-negative", 2), p.Key("k-negative", -1000), p.Key("k-negative", 0), p.Key("k-negative", 1),
		p.Key(longest+"k", 3), p.Key(longest, 3),
		p.Key("no rule", 100), p.Key("", 100),
		with(p.Key("k-foreign", 3), func(k *proto.Key) { k.App = new("blog") }),
		with(p.Key("k-odd type", 3), func(k *proto.Key) { k.Type = proto.KeyType(9).Enum() }),
		with(p.Key("k-late", 3), func(k *proto.Key) { *k.Time -= 6000 }),
		p.Key("k"+proto.Delimiter+"forged", 3),
	)
	foreign := proto.NewEnvelope(proto.Type_REPORT, "blog")
	foreign.Keys = []*proto.Key{p.Key("k-foreign", 3)}
	p.Send(foreign)
	p.Send(proto.NewEnvelope(99, "shop"))
	expect(t, p, "k-saturated", "k-negative", longest)
	expect(t, victim)
	for outcome, want := range map[string]float64{"invalid": 3, "key_too_long": 1, "no_rule": 2, "wrong_app": 2, "late": 1} {
		w.Await(want, "reports_total", `app="shop"`, `outcome="`+outcome+`"`)
	}
	w.Await(1, "pushes_withheld_total")
}

func TestAClientWithAWrongClockCounts(t *testing.T) {
	_, w := start(t, worker.Config{})
	var want []string
	for _, wrong := range []time.Duration{-time.Minute, time.Hour} {
		p := w.Join("shop")
		want = append(want, fmt.Sprint("k", wrong))
		p.Report(with(p.Key(want[len(want)-1], 3), func(k *proto.Key) { *k.Time += wrong.Milliseconds() }))
		p.Sync()
	}
	expect(t, w.Join("shop"), want...)
}

func TestRemovalLiftsSuppressionAndSparesLateJoiners(t *testing.T) {
	etcd, w := start(t, worker.Config{})
	p := w.Join("shop")
	p.Report(p.Key("k-stays", 3), p.Key("k-report", 3), p.Key("k-etcd", 3))
	expect(t, p, "k-stays", "k-report", "k-etcd")
	p.Report(removal(p, "k-report", false))
	etcd.Put("/jd/hotkeys/shop/k-etcd", "#[DELETE]#")
	expect(t, p, "-k-report")
	w.Await(3, "hot_keys") // k-stays and two markers
	expect(t, w.Join("shop"), "k-stays")

	p.Report(p.Key("k-stays", 3), p.Key("k-report", 2), p.Key("k-etcd", 3))
	expect(t, p, "k-etcd")
	p.Report(p.Key("k-report", 1))
	expect(t, p, "k-report")
}

func TestInvalidationNeverHeatsAKeyInJava(t *testing.T) {
	etcd, w := start(t, worker.Config{})
	etcd.Put("/jd/hotkeys/shop/k-pinned", "1")
	p := w.Join("shop")
	p.Report(p.Key("k-hot", 3), removal(p, "k-hot", true), removal(p, "k-cold", true))
	expect(t, p, "k-hot", "k-hot", "-k-cold")
	expect(t, w.Join("shop"), "k-hot")
	testkit.Eventually(t, "a pinned key stays hot through an invalidation", func() bool {
		p.Report(removal(p, "k-pinned", true))
		push := p.Pushed()
		return push.GetKey() == "k-pinned" && push.GetInvalidate() && !push.GetRemove()
	})
}

func TestLateJoinersLearnEachKeyOnce(t *testing.T) {
	_, w := start(t, worker.Config{})
	first := w.Join("shop")
	var keys []string
	var joiners []*testkit.Peer
	for i := range 300 {
		keys = append(keys, fmt.Sprint("k", i))
		first.Report(first.Key(keys[i], 3))
		if i%10 == 0 {
			joiners = append(joiners, w.Join("shop"))
		}
	}
	expect(t, first, keys...)
	for _, p := range joiners {
		expect(t, p, keys...)
	}
	if ttl := w.Join("shop").Pushed().GetTtl(); ttl <= 0 || ttl >= 600_000 {
		t.Errorf("a late joiner is told that a key stays hot for %d ms", ttl)
	}
}

func TestFramesSplitAcrossReads(t *testing.T) {
	_, w := start(t, worker.Config{})
	p := testkit.Dial(t, w.Address(), "shop") // no hello: its first report names the app
	var stream []byte
	var want []string
	for i := range 40 {
		e := proto.NewEnvelope(proto.Type_REPORT, "")
		for j := range 1 + i*i {
			want = append(want, fmt.Sprint("k", i, "/", j))
			e.Keys = append(e.Keys, untimed(p.Key(want[len(want)-1], 3)))
		}
		stream = append(stream, testkit.Frame(t, e)...)
	}
	for size := 1; len(stream) > 0; size = size*3%100_003 + 1 {
		n, err := p.Write(stream[:min(size, len(stream))])
		testkit.Must(t, err)
		stream = stream[n:]
	}
	expect(t, p, want...)
}

func TestHotKeysOverHTTP(t *testing.T) {
	_, w := start(t, worker.Config{})
	p := w.Join("shop")
	p.Report(p.Key("k<1>", 5))
	p.Pushed()
	var got []struct {
		App, Key, Type, Rule string
		Count                int
		Since, Until         time.Time
	}
	_, body := testkit.Get(t, "http://"+w.HTTPAddress()+"/hotkeys")
	testkit.Must(t, json.Unmarshal([]byte(body), &got))
	if len(got) != 1 || got[0].Key != "k<1>" || got[0].App != "shop" || got[0].Rule != "k" || got[0].Count != 5 || got[0].Until.Sub(got[0].Since) != 10*time.Minute {
		t.Errorf("got %s", body)
	}
	if _, body := testkit.Get(t, "http://"+w.HTTPAddress()+"/hotkeys?app=blog"); body != "[]\n" {
		t.Errorf("another app has %s", body)
	}
}
