package registry

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	clientv3 "go.etcd.io/etcd/client/v3"
	"go.etcd.io/etcd/server/v3/embed"
	"google.golang.org/grpc"
	"google.golang.org/protobuf/proto"

	"github.com/hotkey/hotkey/internal/testkit"
)

const manyPins = 600

// pinMany pins the keys "0", "1" and so on, in that order.
func pinMany(t *testing.T, etcd *testkit.Etcd, count int) {
	t.Helper()
	keys := make([]string, count)
	for i := range keys {
		keys[i] = fmt.Sprint(i)
	}
	for batch := range slices.Chunk(keys, MaxBatch) {
		testkit.Must(t, Borrow(etcd.Client).putPins(t.Context(), "shop", batch, "1", 0))
	}
}

// A meter measures etcd's answers to transactions, which is what polls are.
type meter struct {
	bytes atomic.Int64
	reads atomic.Int64 // answers with more than one pin
}

func (m *meter) open(t *testing.T, config clientv3.Config) *Registry {
	config.DialOptions = []grpc.DialOption{grpc.WithChainUnaryInterceptor(m.intercept)}
	return open(t, config)
}

func (m *meter) intercept(
	ctx context.Context, method string, request, reply any,
	conn *grpc.ClientConn, invoke grpc.UnaryInvoker, options ...grpc.CallOption,
) error {
	err := invoke(ctx, method, request, reply, conn, options...)
	if answer, ok := reply.(*etcdserverpb.TxnResponse); ok && err == nil {
		m.bytes.Add(int64(proto.Size(answer)))
		for _, response := range answer.Responses {
			if len(response.GetResponseRange().Kvs) > 1 {
				m.reads.Add(1)
			}
		}
	}
	return err
}

// A poller is a Follower without a watch, which polls when the test says so.
type poller struct {
	Follower
	meter
	t        *testing.T
	registry *Registry
	values   map[string]string // by key in etcd
	missed   int
}

// newPoller returns a poller that has read etcd.
func newPoller(t *testing.T, config clientv3.Config) *poller {
	p := &poller{t: t, values: map[string]string{}}
	p.registry = p.open(t, config)
	p.Sources = []Source{Pins.Of("shop"), Rules.Of("shop")}
	p.Log = slog.New(slog.DiscardHandler)
	p.WantPast = true
	p.OnMissed = func() { p.missed++ }
	p.Apply = func(changes []Entry) {
		for _, e := range changes {
			p.values[e.key] = e.Value
			if e.Deleted {
				delete(p.values, e.key)
			}
		}
	}
	p.prepare()
	p.pollTimes(1)
	return p
}

func (p *poller) pollTimes(count int) {
	p.t.Helper()
	for range count {
		if err := p.pollPeriodically(p.t.Context(), p.registry); !errors.Is(err, errOutOfStep) {
			testkit.Must(p.t, err)
		}
	}
}

// requireToKnow requires that the poller has what etcd holds, and that further polls read no pins.
func (p *poller) requireToKnow(etcd *testkit.Etcd) {
	p.t.Helper()
	if !maps.Equal(p.values, etcd.List("/jd/")) {
		p.t.Fatal("the follower does not know what etcd holds")
	}
	p.reads.Store(0)
	p.pollTimes(3)
	if reads := p.reads.Load(); reads > 0 {
		p.t.Errorf("the pins were read %d more times", reads)
	}
}

func TestPinsAddLittleToWhatAPollReceives(t *testing.T) {
	t.Parallel()
	etcd := testkit.StartEtcd(t)
	etcd.Put("/jd/rules/shop", "[]")
	atRest := func() int64 {
		p := newPoller(t, etcd.Config())
		p.bytes.Store(0)
		for range 6 {
			etcd.Put("/hotkey/status/worker", "")
			p.pollTimes(1)
		}
		return p.bytes.Load()
	}

	without := atRest()
	pinMany(t, etcd, manyPins)
	etcd.Put("/jd/hotkeys/shop/"+strings.Repeat("long", 1000), "1")
	etcd.Put("/jd/hotkeys/shop2/k", "1")
	if with := atRest(); with > without*3/2 {
		t.Errorf("polls received %d bytes with pins, and %d without", with, without)
	}
}

func TestOnePollFindsWhatAWatchHasMissed(t *testing.T) {
	t.Parallel()
	etcd := testkit.StartEtcd(t)
	pinMany(t, etcd, manyPins)
	cases := []struct {
		name     string
		put      string
		value    string
		deletion string
	}{
		{name: "rules", put: "/jd/rules/shop", value: "[]"},
		{name: "a pin", put: "/jd/hotkeys/shop/new", value: "1"},
		{name: "an overwrite of the newest pin", put: "/jd/hotkeys/shop/new", value: "2"},
		{name: "a deletion", deletion: "/jd/hotkeys/shop/1"},
		{name: "an overwrite", put: "/jd/hotkeys/shop/2", value: "2"},
		{name: "an overwrite with the same value", put: "/jd/hotkeys/shop/3", value: "1"},
		{name: "a swap", put: "/jd/hotkeys/shop/other", value: "1", deletion: "/jd/hotkeys/shop/4"},
	}
	for _, c := range cases {
		t.Run(c.name, func(t *testing.T) {
			p := newPoller(t, etcd.Config())
			if c.put != "" {
				etcd.Put(c.put, c.value)
			}
			if c.deletion != "" {
				etcd.Delete(c.deletion)
			}
			p.pollTimes(1)
			p.requireToKnow(etcd)
		})
	}
}

// As behind etcd's gRPC proxy, the poller notices no outage.
func TestPollsFindARestore(t *testing.T) {
	t.Parallel()
	cases := map[string]struct {
		lost, since []string // the keys written before and after the restore
		missed      int
	}{
		"to a lower revision":    {lost: []string{"/other"}, missed: 1},
		"that reuses a revision": {lost: []string{"/jd/hotkeys/shop/k"}, since: []string{"/jd/hotkeys/shop/k"}},
		"that has moved on":      {lost: []string{"/jd/hotkeys/shop/k"}, since: []string{"/other", "/other"}},
	}
	for name, c := range cases {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			etcd := testkit.StartEtcd(t)
			etcd.Put("/jd/hotkeys/shop/k", "old")
			backup := backUp(t, etcd)
			for _, key := range c.lost {
				etcd.Put(key, "lost")
			}
			p := newPoller(t, etcd.Config())
			p.term = 0 // The term would give the restore away by chance.

			etcd.Stop()
			etcd.Dir = backup
			etcd.Start()
			for _, key := range c.since {
				etcd.Put(key, "since")
			}
			testkit.Eventually(t, "the poller has reconnected", func() bool {
				_, err := p.registry.Read(t.Context(), Rules.Of("shop"))
				return err == nil
			})
			p.pollTimes(1)
			p.requireToKnow(etcd)
			if p.missed != c.missed {
				t.Errorf("OnMissed was called %d times, want %d", p.missed, c.missed)
			}
		})
	}
}

func TestPollsFindAnotherClusterWhosePinsPassTheChecks(t *testing.T) {
	t.Parallel()
	start := func(name string) *testkit.Etcd {
		etcd := testkit.StartEtcd(t, func(c *embed.Config) { c.InitialClusterToken = name })
		etcd.Put("/jd/hotkeys/shop/"+name, "1")
		etcd.Put("/jd/hotkeys/shop/newest", "1")
		return etcd
	}
	p := newPoller(t, start("ours").Config())
	p.term = 0
	theirs := start("theirs")
	p.registry = p.open(t, theirs.Config())
	p.pollTimes(1)
	p.requireToKnow(theirs)
	if p.missed != 1 {
		t.Errorf("OnMissed was called %d times, want 1", p.missed)
	}
}

func TestEveryPollFindsARevokedPermission(t *testing.T) {
	t.Parallel()
	const pins = "/jd/hotkeys/shop/"
	etcd := testkit.StartEtcd(t, func(c *embed.Config) { c.BcryptCost = 4 })
	etcd.Put(pins+"k", "1")
	ctx := t.Context()
	must := func(_ any, err error) {
		t.Helper()
		testkit.Must(t, err)
	}
	for _, name := range []string{"root", "shop"} {
		must(etcd.Client.RoleAdd(ctx, name))
		must(etcd.Client.UserAdd(ctx, name, "secret"))
		must(etcd.Client.UserGrantRole(ctx, name, name))
	}
	read := clientv3.PermissionType(clientv3.PermRead)
	must(etcd.Client.RoleGrantPermission(ctx, "shop", "/jd/rules/shop", "", read))
	must(etcd.Client.RoleGrantPermission(ctx, "shop", pins, clientv3.GetPrefixRangeEnd(pins), read))
	must(etcd.Client.AuthEnable(ctx))
	as := func(user string) clientv3.Config {
		return clientv3.Config{Endpoints: []string{etcd.URL}, Username: user, Password: "secret"}
	}

	p := newPoller(t, as("shop"))
	p.pollTimes(1)
	must(testkit.Connect(t, as("root")).RoleRevokePermission(ctx, "shop", pins, clientv3.GetPrefixRangeEnd(pins)))
	for _, check := range []pinCheck{checkCount, checkScan} {
		_, err := p.registry.readCheckingPins(ctx, p.Sources, p.view.pins(), check)
		if !errors.Is(err, rpctypes.ErrPermissionDenied) {
			t.Errorf("check %d returned %v, want a denial", check, err)
		}
	}
}

func TestAfterAnOutagePinsAreReadAtTheNextPoll(t *testing.T) {
	t.Parallel()
	etcd := testkit.StartEtcd(t)
	pinMany(t, etcd, manyPins)
	p := newPoller(t, etcd.Config())
	p.pinTrust = doubted
	p.reads.Store(0)
	for poll, want := range []int64{1, 1, 1} {
		p.pollTimes(1)
		if reads := p.reads.Load(); reads != want {
			t.Fatalf("after %d polls the pins were read %d times, want %d", poll+1, reads, want)
		}
	}
}

// overwriteInGap requires that the follower learns of an overwrite between two watches, which leaves the count as it was.
func (l *listener) overwriteInGap() {
	l.t.Helper()
	l.proxy.Partition()
	l.etcd.Put("/jd/hotkeys/shop/0", "2")
	l.proxy.Heal()
	l.await(func(e Entry) bool { return e.Name == "0" })
	requireChanges(l.t, l.take(), "0 put")
}

func TestAReconnectionReadsPinsOnlyIfTheyChanged(t *testing.T) {
	t.Parallel()
	l := newListener(t)
	pinMany(t, l.etcd, 3)
	var m meter
	l.run(m.open(t, clientv3.Config{Endpoints: []string{l.proxy.Address}}), true)
	l.take()

	l.overwriteInGap()

	// On a slow machine, a watch may break by itself just as a pin changes.
	testkit.Eventually(t, "a reconnection does without a read", func() bool {
		reads, watches := m.reads.Load(), l.watches.Load()
		l.proxy.Heal()
		testkit.Eventually(t, "there is a new watch", func() bool { return l.watches.Load() > watches })
		return m.reads.Load() == reads
	})
}

func TestPinsAreReadSomeTimeAfterAnOutage(t *testing.T) {
	t.Parallel()
	l := newListener(t)
	l.pollEvery = 50 * time.Millisecond
	pinMany(t, l.etcd, 3)
	var m meter
	l.run(m.open(t, clientv3.Config{Endpoints: []string{l.proxy.Address}}), true)
	testkit.Eventually(t, "there is a watch", func() bool { return l.watches.Load() > 0 })

	l.proxy.Heal()
	testkit.Eventually(t, "the pins are read again", func() bool { return m.reads.Load() > 1 })
}

func TestAFollowerWithoutAReplayReadsPinsAtEachReconnection(t *testing.T) {
	t.Parallel()
	l := newListener(t)
	pinMany(t, l.etcd, 3)
	l.listen(false)
	l.overwriteInGap()
}

func TestFollowersThatStartTogetherDoNotPollTogether(t *testing.T) {
	var early, late bool
	for range 1000 {
		var f Follower
		f.prepare()
		afterOutage := f.untilPoll(time.Now().Add(time.Hour))
		if afterOutage <= 0 || afterOutage > pollEvery {
			t.Fatalf("the next poll is in %v", afterOutage)
		}
		early = early || afterOutage < 5*time.Second
		late = late || afterOutage > 25*time.Second
	}
	if !early || !late {
		t.Errorf("some poll early: %v; some poll late: %v", early, late)
	}
}

func TestPinsAreReadIfTheEventsOfAGapAreCompacted(t *testing.T) {
	t.Parallel()
	l := newListener(t)
	pinMany(t, l.etcd, 3)
	l.listen(true)
	l.proxy.Partition()
	l.etcd.Put("/jd/hotkeys/shop/0", "2")
	l.compact(l.writeElsewhere())
	l.proxy.Heal()
	l.await(func(e Entry) bool { return e.Name == "0" })
}
