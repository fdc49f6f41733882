package registry

import (
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"
	"go.etcd.io/etcd/client/v3/namespace"

	"github.com/hotkey/hotkey/internal/testkit"
)

// A listener notes all that a Follower of shop's rules and pins tells it, through a network that can fail.
type listener struct {
	t     *testing.T
	etcd  *testkit.Etcd
	proxy *testkit.Proxy
	syncs int

	pollEvery time.Duration
	watches   atomic.Int64

	mu      sync.Mutex
	changes []Entry
	missed  int
}

func newListener(t *testing.T) *listener {
	etcd := testkit.StartEtcd(t)
	proxy := testkit.StartProxy(t, strings.TrimPrefix(etcd.URL, "http://"))
	return &listener{t: t, etcd: etcd, proxy: proxy, pollEvery: time.Hour}
}

// listen starts to follow, and passes over what there is at first.
func (l *listener) listen(wantPast bool) {
	l.run(open(l.t, clientv3.Config{Endpoints: []string{l.proxy.Address}}), wantPast)
	l.take()
}

func (l *listener) run(r *Registry, wantPast bool) {
	f := &Follower{
		Sources:   []Source{Rules.Of("shop"), Pins.Of("shop")},
		Log:       slog.New(slog.DiscardHandler),
		WantPast:  wantPast,
		pollEvery: l.pollEvery,
	}
	f.Apply = func(changes []Entry) {
		if f.ClusterID() == 0 {
			l.t.Error("the cluster's ID is not known during Apply")
		}
		l.mu.Lock()
		defer l.mu.Unlock()
		l.changes = append(l.changes, changes...)
	}
	f.OnWatching = func() { l.watches.Add(1) }
	f.OnMissed = func() {
		l.mu.Lock()
		defer l.mu.Unlock()
		l.missed++
	}

	var running sync.WaitGroup
	running.Go(func() { f.Run(l.t.Context(), r) })
	l.t.Cleanup(running.Wait)
}

// take returns the changes since it was last called, once the follower has caught up.
func (l *listener) take() []Entry {
	l.t.Helper()
	// The first of these may come by a read. The second comes by the watch, after any gap.
	l.sync()
	l.sync()

	l.mu.Lock()
	defer l.mu.Unlock()
	changes := slices.DeleteFunc(l.changes, func(e Entry) bool { return e.Name == "sync" })
	l.changes = nil
	return changes
}

func (l *listener) sync() {
	l.t.Helper()
	l.syncs++
	value := fmt.Sprint(l.syncs)
	l.etcd.Put("/jd/hotkeys/shop/sync", value)
	l.await(func(e Entry) bool { return e.Name == "sync" && e.Value == value })
}

func (l *listener) await(wanted func(Entry) bool) {
	l.t.Helper()
	testkit.Eventually(l.t, "the follower reports a change", func() bool {
		l.mu.Lock()
		defer l.mu.Unlock()
		return slices.ContainsFunc(l.changes, wanted)
	})
}

func (l *listener) requireMissed(want int) {
	l.t.Helper()
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.missed != want {
		l.t.Errorf("OnMissed was called %d times, want %d", l.missed, want)
	}
}

// remove removes a key as Java does, and returns the revision at which it was done.
func (l *listener) remove(key string) int64 {
	l.t.Helper()
	l.etcd.Put(Pins.Key("shop", key), removalMark)
	reply, err := l.etcd.Client.Delete(l.t.Context(), Pins.Key("shop", key))
	testkit.Must(l.t, err)
	return reply.Header.Revision
}

// writeElsewhere moves etcd's revision on, and returns it.
func (l *listener) writeElsewhere() int64 {
	l.t.Helper()
	reply, err := l.etcd.Client.Put(l.t.Context(), "/other", "")
	testkit.Must(l.t, err)
	return reply.Header.Revision
}

func (l *listener) compact(revision int64) {
	l.t.Helper()
	_, err := l.etcd.Client.Compact(l.t.Context(), revision)
	testkit.Must(l.t, err)
}

func TestRemovalsInAGapArriveOnce(t *testing.T) {
	t.Parallel()
	l := newListener(t)
	l.etcd.Put("/jd/hotkeys/shop/unpinned", "1")
	l.etcd.Put("/jd/hotkeys/shop/repinned", "1")
	l.listen(true)
	l.remove("before")
	requireChanges(t, l.take(), "before deleted", "before marked")

	l.proxy.Partition()
	l.remove("plain")
	plain := l.remove("plain")
	l.remove("unpinned")
	repinned := l.remove("repinned")
	l.etcd.Put("/jd/hotkeys/shop/repinned", "1")
	l.etcd.Put("/jd/hotkeys/shop/marked", removalMark)
	l.etcd.Put("/jd/hotkeys/shop/new", "1")
	l.proxy.Heal()
	requireChanges(t, l.take(),
		"marked marked",
		"new put",
		fmt.Sprint("plain was removed at ", plain),
		fmt.Sprint("repinned was removed at ", repinned),
		"unpinned deleted",
	)

	l.proxy.Heal() // This breaks the watch again, with nothing in the gap.
	requireChanges(t, l.take())
	l.requireMissed(0)
}

func TestPastRemovalsAreOnlyForThoseWhoAsk(t *testing.T) {
	t.Parallel()
	l := newListener(t)
	l.listen(false)
	l.proxy.Partition()
	l.remove("k")
	l.proxy.Heal()
	requireChanges(t, l.take())
}

func TestTheLateDeletionOfAPinIsNoRemoval(t *testing.T) {
	t.Parallel()
	l := newListener(t)
	l.listen(true)
	// The ID tells of seconds, and etcd holds the pin for an hour, as if it kept restarting.
	// A pin that outlasts maxStampAge cannot have ended when its event arrives, however late.
	r := Borrow(l.etcd.Client)
	pin := pinAt("k", time.Now(), maxStampAge+time.Second)
	testkit.Must(t, r.grant(t.Context(), pin.Lease, time.Hour))
	testkit.Must(t, r.put(t.Context(), pin.key, pin.Value, pin.Lease))
	l.await(func(e Entry) bool { return e.Expired })

	l.proxy.Partition()
	l.etcd.Delete(pin.key)
	l.proxy.Heal()
	requireChanges(t, l.take(), "k expired", "k put")
}

func TestAGapThatCannotBeReplayedIsReportedOnce(t *testing.T) {
	t.Parallel()
	faults := map[string]func(*listener){
		"compacted": func(l *listener) {
			l.remove("k")
			l.compact(l.writeElsewhere())
		},
		"back empty": func(l *listener) {
			l.etcd.Stop()
			l.etcd.Dir = l.t.TempDir()
			l.etcd.Start()
			l.t.Cleanup(l.etcd.Stop) // before its directory goes
		},
	}
	for name, fault := range faults {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			l := newListener(t)
			for range 10 {
				l.writeElsewhere()
			}
			l.listen(true)

			l.proxy.Partition()
			fault(l)
			l.proxy.Heal()
			l.take()
			l.take()
			l.requireMissed(1)

			l.proxy.Partition()
			revision := l.remove("later")
			l.proxy.Heal()
			requireChanges(t, l.take(), fmt.Sprint("later was removed at ", revision))
			l.requireMissed(1)
		})
	}
}

func TestCompactionDoesNotOvertakeAQuietWatch(t *testing.T) {
	t.Parallel()
	l := newListener(t)
	l.listen(true)
	l.writeElsewhere()
	l.writeElsewhere()
	l.compact(l.writeElsewhere())
	time.Sleep(5 * probeEvery) // Three probes confirm a revision, and nothing outside the follower shows it.

	l.proxy.Partition()
	revision := l.remove("k")
	l.proxy.Heal()
	requireChanges(t, l.take(), fmt.Sprint("k was removed at ", revision))
	l.requireMissed(0)
}

func TestEventsOfOtherSourcesDoNotCloseAGap(t *testing.T) {
	pins := Pins.Of("shop")
	p := newReplay([]Source{Rules.Of("shop"), pins})
	p.startAt(10)
	p.noteEvents(Rules.Of("shop"), []Entry{{Kind: Rules, Revision: 20}}, 10)
	if after := p.resumeAfter(pins, 30); after != 10 {
		t.Errorf("pins resume after %d, want 10", after)
	}

	// Nor does a confirmation, while events of the source are still coming in.
	p.noteEvents(pins, []Entry{{Kind: Pins, Revision: 11}}, 30)
	p.confirm(30)
	if after := p.resumeAfter(pins, 30); after != 11 {
		t.Errorf("pins resume after %d, want 11", after)
	}
}

func TestFollowsWithinABorrowedClientsNamespace(t *testing.T) {
	t.Parallel()
	l := newListener(t)
	const prefix = "/tenant"
	l.etcd.Client.KV = namespace.NewKV(l.etcd.Client.KV, prefix)
	l.etcd.Client.Watcher = namespace.NewWatcher(l.etcd.Client.Watcher, prefix)
	l.run(Borrow(l.etcd.Client), true)
	l.take()

	l.remove("k")
	requireChanges(t, l.take(), "k deleted", "k marked")
}
