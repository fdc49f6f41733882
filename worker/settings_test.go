package worker_test

import (
	"fmt"
	"maps"
	"net"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/hotkey/hotkey/internal/feed"
	"github.com/hotkey/hotkey/internal/registry"
	"github.com/hotkey/hotkey/internal/testkit"
	"github.com/hotkey/hotkey/proto"
	"github.com/hotkey/hotkey/test/cluster"
	"github.com/hotkey/hotkey/worker"
)

func TestRegistersAndLeaves(t *testing.T) {
	etcd, shared := start(t, worker.Config{})
	dedicated := cluster.Start(t, etcd, worker.Config{Group: "shop"})
	advertised := cluster.Start(t, etcd, worker.Config{Advertise: "127.0.0.9:7"})
	want := map[string]string{
		"/jd/workers/default/" + shared.Address(): shared.Address(),
		"/jd/workers/shop/" + dedicated.Address(): dedicated.Address(),
		"/jd/workers/default/127.0.0.9:7":         "127.0.0.9:7",
	}
	if got := etcd.List("/jd/workers/"); !maps.Equal(got, want) {
		t.Errorf("etcd lists %v", got)
	}
	refused(t, dedicated, "blog", "", "wrong_group")
	p := dedicated.Join("shop")
	p.Report(p.Key("k", 3))
	expect(t, p, "k")
	for _, w := range []*cluster.Worker{shared, dedicated, advertised} {
		w.Stop()
	}
	if got := etcd.List("/jd/workers/"); len(got) > 0 {
		t.Errorf("etcd still lists %v", got)
	}
}

// publishedStatus returns what etcd says of its only worker.
func publishedStatus(t *testing.T, etcd *testkit.Etcd) registry.WorkerStatus {
	t.Helper()
	entries, err := registry.Borrow(etcd.Client).Read(t.Context(), registry.ClusterSources()...)
	testkit.Must(t, err)
	return registry.Describe(entries).Workers[0]
}

func TestStatisticsComeBeforeTheListing(t *testing.T) {
	etcd, w := start(t, worker.Config{})
	createdAt := func(key string) int64 {
		reply, err := etcd.Client.Get(t.Context(), key)
		testkit.Must(t, err)
		if len(reply.Kvs) == 0 {
			t.Fatalf("the worker is ready, and etcd lacks %s", key)
		}
		return reply.Kvs[0].CreateRevision
	}

	published := createdAt(registry.Statuses.Key(w.Address(), ""))
	listed := createdAt(registry.Workers.Key(registry.DefaultGroup, w.Address()))
	if listed < published {
		t.Errorf("the worker was listed at revision %d, and published its statistics at %d", listed, published)
	}
}

func TestAConnectionIsPublishedAsAClientOnceItNamesItsApp(t *testing.T) {
	etcd, w := start(t, worker.Config{Limits: worker.Limits{HelloTimeout: time.Hour}})
	awaitApps := func(want int) (status registry.WorkerStatus) {
		testkit.Eventually(t, "the apps are published", func() bool {
			status = publishedStatus(t, etcd)
			return len(status.Apps) == want
		})
		return status
	}

	mute := testkit.Dial(t, w.Address(), "blog")
	w.Join("shop")
	if status := awaitApps(1); status.Clients != 1 {
		t.Errorf("with a client and a mute connection, the status is %+v", status)
	}

	mute.Hello("")
	if status := awaitApps(2); status.Clients != 2 {
		t.Errorf("with two clients, the status is %+v", status)
	}
}

func TestRuleEdits(t *testing.T) {
	etcd, w := start(t, worker.Config{})
	p := w.Join("shop")
	p.Report(p.Key("k1", 2), p.Key("k2", 2), p.Key("k3", 2))
	edit := func(rules string, inForce, faults float64) {
		t.Helper()
		p.Sync()
		etcd.Put("/jd/rules/shop", rules)
		w.Await(faults, "rule_faults", `app="shop"`)
		w.Await(inForce, "rules", `app="shop"`)
	}
	more := strings.Replace(shopRules(), "[", "["+cluster.Rule("new", 1, 1, 60)+",", 1)
	edit(more, 3, 0)
	p.Report(p.Key("k1", 1), p.Key("new", 1))
	expect(t, p, "k1", "new")

	edit("[{oops", 3, 1)
	p.Report(p.Key("k2", 1))
	expect(t, p, "k2")
	w.Log.Await(t, "expected a colon")

	edit(strings.Replace(shopRules(), "[", `[{"key":"bad","threshold":-1},`, 1), 2, 1)
	p.Report(p.Key("k3", 1), p.Key("new2", 1))
	expect(t, p, "k3")
	expect(t, w.Join("shop"), "k1", "k2", "k3") // "new" has lost its rule

	etcd.Delete("/jd/rules/shop")
	w.Await(0, "rules", `app="shop"`)
	p.Report(p.Key("k4", 3))
	w.Await(1, "reports_total", `app="$other"`, `outcome="no_rule"`)
	w.Await(0, "hot_keys")
}

func TestRelaxingARuleKeepsItsCounts(t *testing.T) {
	etcd, w := start(t, worker.Config{})
	p := w.Join("shop")
	p.Report(p.Key("k1", 2))
	p.Sync()

	// The new rule shows when the edit is in force.
	relaxed := strings.ReplaceAll(shopRules(), "}", `,"relaxed":true}`)
	etcd.Put("/jd/rules/shop", strings.Replace(relaxed, "[", "["+cluster.Rule("new", 1, 1, 60)+",", 1))
	w.Await(3, "rules", `app="shop"`)

	p.Report(p.Key("k1", 1))
	expect(t, p, "k1")
}

func TestWhitelistsAndTheLogSwitch(t *testing.T) {
	etcd, w := start(t, worker.Config{})
	p := w.Join("shop")
	etcd.Put("/jd/whiteList/default", "k-all")
	etcd.Put("/jd/whiteList/blog", "k-blog")
	etcd.Put("/jd/whiteList/shop", "k-shop, k-last")
	testkit.Eventually(t, "the whitelists are in force", func() bool {
		p.Report(untimed(p.Key("k-last", 1)), removal(p, "k-last", false))
		p.Pushed()
		return w.Metric("reports_total", `outcome="ignored"`) > 0
	})
	p.Report(p.Key("k-all", 3), p.Key("k-shop", 3), p.Key("k-blog", 3))
	expect(t, p, "k-blog")

	etcd.Delete("/jd/whiteList/default")
	etcd.Put("/jd/logOn", "1")
	testkit.Eventually(t, "a key that is no longer ignored is logged", func() bool {
		p.Report(p.Key("k-all", 3), removal(p, "k-all", false))
		return strings.Contains(w.Log.String(), `msg="hot key" app=shop key=k-all`)
	})
}

func TestStatisticsAndHitCounts(t *testing.T) {
	etcd, w := start(t, worker.Config{})
	p := w.Join("shop")
	p.Report(p.Key("k1", 1), p.Key("k2", 1))
	// This client is in Beijing, and its clock is two minutes fast.
	now := time.Now().Truncate(time.Second)
	theirs := now.Add(2 * time.Minute).In(time.FixedZone("", 8*3600))
	e := proto.NewEnvelope(proto.Type_HIT_COUNTS, "shop")
	for _, rule := range []string{"k", "k", "made up"} {
		label := rule + "#**#" + theirs.Add(-7*time.Second).Format(time.DateTime)
		e.HitCounts = append(e.HitCounts, &proto.HitCount{RuleSecond: &label, Total: new(int32(10)), Hot: new(int32(4)), Time: new(theirs.UnixMilli())})
	}
	p.Send(e)

	var hits []registry.Entry
	testkit.Eventually(t, "JD's statistics keys are written", func() bool {
		got := etcd.List("/jd/")
		var err error
		hits, err = registry.Borrow(etcd.Client).Read(t.Context(), registry.HitCounts.Of("shop"))
		return err == nil && len(hits) == 1 && got["/jd/count/shop/"+w.Address()] == "1" && got["/jd/caffeineSize/"+w.Address()] == `{"shop":2}` &&
			got["/jd/totalKeyCount/"+w.Address()] == `{"totalDealCount":2,"totalReceiveCount":4}`
	})
	got := hits[0].Hits()
	for at, sum := range got {
		if off := at.Second - (now.Unix() - 7); len(got) != 1 || at.Rule != "k" || off < 0 || off > 30 || sum != (registry.Hits{Hot: 8, Total: 20}) {
			t.Errorf("hit counts are %s", hits[0].Value)
		}
	}
	if len(got) == 0 {
		t.Errorf("cannot read %s", hits[0].Value)
	}
}

func TestFeedsTheConsoleAndNeverWaitsForIt(t *testing.T) {
	etcd, w := start(t, worker.Config{})
	console, err := net.Listen("tcp", "127.0.0.1:0")
	testkit.Must(t, err)
	defer func() { _ = console.Close() }()
	etcd.Put("/jd/dashboard/one", console.Addr().String())
	conn, err := console.Accept()
	testkit.Must(t, err)
	defer func() { _ = conn.Close() }()

	p := w.Join("shop")
	p.Report(p.Key("k$", 4), removal(p, "k$", false), p.Key("k$", 5))
	var fed []string
	for r := feed.NewReader(conn); len(fed) < 3; {
		m, err := r.Read()
		testkit.Must(t, err)
		for _, k := range m.Keys {
			fed = append(fed, fmt.Sprint(k.App, " ", k.Key, " ", k.Type, " ", k.Count.Value, " ", k.Remove, " ", len(k.ID)))
		}
	}
	if want := []string{"shop k$ REDIS_KEY 4 false 32", "shop k$ REDIS_KEY 0 true 32", "shop k$ REDIS_KEY 5 false 32"}; !slices.Equal(fed, want) {
		t.Errorf("fed %q", fed)
	}

	expect(t, p, "k$", "-k$", "k$")
	for round := 0; w.Metric("feed_dropped_total") == 0; round++ { // the console has stopped reading
		expect(t, p, makeBigKeysHot(p, round, 200)...)
	}
}
