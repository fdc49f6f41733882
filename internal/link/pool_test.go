package link

import (
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/hotkey/hotkey/internal/registry"
	"github.com/hotkey/hotkey/internal/testkit"
	"github.com/hotkey/hotkey/proto"
)

// A testPool is a pool of app shop, whose roster the test changes.
type testPool struct {
	*Pool
	t      *testing.T
	etcd   *testkit.Etcd
	output testkit.Buffer // its log
}

func startPool(t *testing.T) *testPool {
	t.Helper()
	p := &testPool{t: t, etcd: testkit.StartEtcd(t)}
	log := slog.New(slog.NewTextHandler(&p.output, nil))
	p.Pool = NewPool(PoolConfig{
		App:      "shop",
		Log:      log,
		Follower: new(registry.Follower),
	})
	t.Cleanup(p.Close)
	return p
}

// register lists a worker in a worker group, and returns a function that unlists it.
func (p *testPool) register(group string, w *testkit.FakeWorker) (unregister func()) {
	p.t.Helper()
	p.etcd.Put(registry.Workers.Key(group, w.Address), w.Address)
	entries, err := registry.Borrow(p.etcd.Client).Read(p.t.Context(), registry.Workers.Of(group))
	testkit.Must(p.t, err)
	entry := entries[slices.IndexFunc(entries, func(e registry.Entry) bool { return e.Name == w.Address })]
	p.Note([]registry.Entry{entry})

	return func() {
		entry.Value = ""
		entry.Deleted = true
		entry.Revision = p.revision()
		p.Note([]registry.Entry{entry})
	}
}

// revision returns a new one, as each change in etcd has.
func (p *testPool) revision() int64 {
	reply, err := p.etcd.Client.Put(p.t.Context(), "/elsewhere", "")
	testkit.Must(p.t, err)
	return reply.Header.Revision
}

func addressOf(conn *Conn) string { return conn.socket.RemoteAddr().String() }

// awaitUp waits until keys go to exactly these workers, and every listed one has been tried.
func (p *testPool) awaitUp(workers ...*testkit.FakeWorker) *Routes {
	p.t.Helper()
	var want []string
	for _, w := range workers {
		want = append(want, w.Address)
	}
	slices.Sort(want)

	var routes *Routes
	testkit.Eventually(p.t, fmt.Sprint("keys go to ", want), func() bool {
		routes = p.Routes()
		var got []string
		for _, conn := range routes.Up {
			got = append(got, addressOf(conn))
		}
		return routes.Settled && slices.Equal(got, want)
	})
	return routes
}

// endLinger fires the timer that retires w, and waits until it has done its work.
func (p *testPool) endLinger(w *testkit.FakeWorker) {
	p.t.Helper()
	p.mu.Lock()
	lingerer := p.peers[w.Address]
	timer := lingerer.lingering
	p.mu.Unlock()
	if timer == nil {
		p.t.Fatal("the worker is not lingering")
	}

	timer.Reset(0)
	testkit.Eventually(p.t, "the linger is over", func() bool {
		p.mu.Lock()
		defer p.mu.Unlock()
		return lingerer.lingering == nil
	})
}

func TestAPoolIsSettledOnceEveryWorkerHasBeenTried(t *testing.T) {
	t.Parallel()
	p := startPool(t)
	if routes := p.Routes(); routes.Listed != 0 || routes.For("k") != nil {
		t.Errorf("a new pool has %+v", routes)
	}

	w := testkit.StartFakeWorker(t)
	p.register(registry.DefaultGroup, w)
	if routes := p.Routes(); routes.Listed != 1 || routes.Settled {
		t.Errorf("before the worker answers, the pool has %+v", routes)
	}

	w.Serve()
	p.awaitUp(w)
}

func TestAPoolReconnects(t *testing.T) {
	t.Parallel()
	p := startPool(t)
	w := testkit.StartFakeWorker(t)
	p.register(registry.DefaultGroup, w)
	end := w.Serve()
	p.awaitUp(w)

	end.Refuse("shutting down")
	testkit.ExpectError(t, p.awaitUp().Err, "shutting down")

	w.Serve()
	testkit.Must(t, p.awaitUp(w).Err)
}

func TestAPoolLogsEachCauseOnce(t *testing.T) {
	t.Parallel()
	p := startPool(t)
	w := testkit.StartFakeWorker(t)
	p.register(registry.DefaultGroup, w)
	for _, reason := range []string{"bad_token", "bad_token", "too_many"} {
		w.Accept().Refuse(reason)
	}
	w.Serve()
	p.awaitUp(w)

	log := p.output.String()
	if strings.Count(log, "bad_token") != 1 || strings.Count(log, "too_many") != 1 {
		t.Errorf("the log is:\n%s", log)
	}
}

func TestKeysAreShardedByAddressAndReturnToTheirWorker(t *testing.T) {
	t.Parallel()
	p := startPool(t)
	workers := []*testkit.FakeWorker{testkit.StartFakeWorker(t), testkit.StartFakeWorker(t), testkit.StartFakeWorker(t)}
	slices.SortFunc(workers, func(a, b *testkit.FakeWorker) int { return strings.Compare(a.Address, b.Address) })
	workers[1].StopListening()
	for _, w := range slices.Backward(workers) {
		p.register(registry.DefaultGroup, w)
	}
	workers[0].Serve()
	workers[2].Serve()

	routes := p.awaitUp(workers[0], workers[2])
	if routes.Listed != 3 || !errors.Is(routes.Err, syscall.ECONNREFUSED) {
		t.Errorf("with a worker down, the pool has %+v", routes)
	}

	testkit.StartFakeWorkerAt(t, workers[1].Address).Serve()
	routes = p.awaitUp(workers...)
	for i := range 100 {
		key := fmt.Sprint("k", i)
		want := workers[proto.Shard(key, 3)].Address
		if got := addressOf(routes.For(key)); got != want {
			t.Errorf("%s goes to %s, want %s", key, got, want)
		}
	}
}

func TestAnUnlistedWorkerIsKeptWhileItWorks(t *testing.T) {
	t.Parallel()
	p := startPool(t)
	listed := testkit.StartFakeWorker(t)
	unlisted := testkit.StartFakeWorker(t)
	p.register(registry.DefaultGroup, listed)
	unregister := p.register(registry.DefaultGroup, unlisted)
	listedEnd := listed.Serve()
	unlistedEnd := unlisted.Serve()
	p.awaitUp(listed, unlisted)

	unregister()
	p.awaitUp(listed)

	// With no listed worker up, it takes the keys.
	listedEnd.Refuse("shutting down")
	if got := addressOf(p.awaitUp(unlisted).For("k")); got != unlisted.Address {
		t.Errorf("a key goes to %s", got)
	}

	unlistedEnd.Refuse("shutting down")
	testkit.Eventually(t, "the unlisted worker is forgotten", func() bool {
		p.mu.Lock()
		defer p.mu.Unlock()
		return p.peers[unlisted.Address] == nil
	})
}

func TestAnEmptyRosterLeavesTheLastOneInForce(t *testing.T) {
	t.Parallel()
	p := startPool(t)
	w := testkit.StartFakeWorker(t)
	unregister := p.register(registry.DefaultGroup, w)
	end := w.Serve()
	p.awaitUp(w)

	unregister()
	if routes := p.awaitUp(w); routes.Listed != 1 {
		t.Errorf("the pool has %+v", routes)
	}

	// A new connection is another matter: an older worker cannot show that it is still the same one.
	end.Refuse("restarting")
	p.awaitUp()
	testkit.Receive(t, w.Serve().Ended)
	p.register(registry.DefaultGroup, w)
	w.Serve()
	p.awaitUp(w)
}

func TestASharedWorkerLingersAfterADedicatedOneAppears(t *testing.T) {
	t.Parallel()
	p := startPool(t)
	shared := testkit.StartFakeWorker(t)
	p.register(registry.DefaultGroup, shared)
	sharedEnd := shared.Serve()
	sharedConn := p.awaitUp(shared).Up[0]

	// If the dedicated worker leaves in time, the shared one keeps its connection.
	dedicated := testkit.StartFakeWorker(t)
	unregister := p.register("shop", dedicated)
	dedicated.Serve()
	p.awaitUp(dedicated)
	unregister()
	p.endLinger(shared)
	if p.awaitUp(shared).Up[0] != sharedConn {
		t.Error("the shared worker's connection was replaced")
	}

	// If it stays, the shared one is retired.
	p.register("shop", dedicated)
	p.awaitUp(dedicated)
	testkit.Must(t, sharedConn.Deliver(t.Context(), nil))
	if p.confirms(Drop{Key: "k"}, []*Conn{sharedConn}) {
		t.Error("a lingering worker confirms a drop")
	}
	p.endLinger(shared)
	testkit.Receive(t, sharedEnd.Ended)
}

func TestAClosedPoolHasNoConnectionsAndMakesNone(t *testing.T) {
	t.Parallel()
	p := startPool(t)
	w := testkit.StartFakeWorker(t)
	p.register(registry.DefaultGroup, w)
	end := w.Serve()
	p.awaitUp(w)

	p.Close()
	testkit.Receive(t, end.Ended)
	late := testkit.StartFakeWorker(t)
	p.register(registry.DefaultGroup, late)
	if p.Routes().For("k") != nil || p.peers[late.Address] != nil {
		t.Errorf("after Close, the pool has %+v and the peers %v", p.Routes(), p.peers)
	}
	if log := p.output.String(); log != "" {
		t.Errorf("closing was logged:\n%s", log)
	}
}
