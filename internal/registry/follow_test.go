package registry

import (
	"context"
	"log/slog"
	"maps"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"
	"google.golang.org/grpc"

	"github.com/hotkey/hotkey/internal/testkit"
)

func open(t *testing.T, config clientv3.Config) *Registry {
	t.Helper()
	r, err := Open(config)
	testkit.Must(t, err)
	t.Cleanup(r.Close)
	return r
}

// A mirror is the rules of app shop and its pins, as a Follower reports them.
type mirror struct {
	Follower
	t        *testing.T
	watching atomic.Bool

	mu     sync.Mutex
	values map[string]string
}

func follow(t *testing.T, r *Registry, pollEvery time.Duration) *mirror {
	m := &mirror{t: t, values: map[string]string{}}
	m.Sources = []Source{Rules.Of("shop"), Pins.Of("shop")}
	m.Log = slog.New(slog.DiscardHandler)
	m.pollEvery = pollEvery
	m.OnWatching = func() { m.watching.Store(true) }
	m.Apply = func(changes []Entry) {
		m.mu.Lock()
		defer m.mu.Unlock()
		for _, e := range changes {
			if e.Deleted {
				delete(m.values, e.Name)
			} else {
				m.values[e.Name] = e.Value
			}
		}
	}
	var running sync.WaitGroup
	running.Go(func() { m.Run(t.Context(), r) })
	t.Cleanup(running.Wait)
	return m
}

func (m *mirror) await(want map[string]string) {
	m.t.Helper()
	testkit.Eventually(m.t, "the follower has caught up", func() bool {
		m.mu.Lock()
		defer m.mu.Unlock()
		_, err := m.Stale()
		return maps.Equal(m.values, want) && err == nil
	})
}

func (m *mirror) awaitStale() {
	m.t.Helper()
	testkit.Eventually(m.t, "the follower knows that it is stale", func() bool {
		since, err := m.Stale()
		return since > 0 && err != nil
	})
}

func TestShopDoesNotSeeShop2(t *testing.T) {
	t.Parallel()
	etcd := testkit.StartEtcd(t)
	etcd.Put("/jd/rules/shop2", "theirs")
	etcd.Put("/jd/hotkeys/shop/a/b", "1")
	m := follow(t, open(t, etcd.Config()), time.Hour)
	m.await(map[string]string{"a/b": "1"})
	etcd.Put("/jd/hotkeys/shop2/c", "1")
	etcd.Put("/jd/rules/shop", "ours")
	etcd.Delete("/jd/hotkeys/shop/a/b")
	m.await(map[string]string{"": "ours"})
}

// With an hour between polls, only noticing the fault can pass these.
func TestFollowsThroughWhatSilencesAWatch(t *testing.T) {
	t.Parallel()
	type setup struct {
		etcd   *testkit.Etcd
		proxy  *testkit.Proxy // between the follower and etcd
		mirror *mirror
		backup string // an earlier copy of etcd's directory
	}
	faults := map[string]func(*testing.T, setup){
		"compaction during a partition": func(t *testing.T, s setup) {
			s.proxy.Partition()
			s.etcd.Delete("/jd/hotkeys/shop/k")
			reply, err := s.etcd.Client.Put(t.Context(), "/other", "")
			testkit.Must(t, err)
			_, err = s.etcd.Client.Compact(t.Context(), reply.Header.Revision)
			testkit.Must(t, err)
			s.mirror.awaitStale()
			s.proxy.Heal()
		},
		"restored to an older revision": func(_ *testing.T, s setup) {
			s.etcd.Stop()
			s.mirror.awaitStale()
			s.etcd.Dir = s.backup
			s.etcd.Start()
		},
		"back empty": func(t *testing.T, s setup) {
			s.etcd.Stop()
			s.etcd.Dir = t.TempDir()
			s.etcd.Start()
			t.Cleanup(s.etcd.Stop) // before its directory goes
		},
	}
	for name, fault := range faults {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			etcd := testkit.StartEtcd(t)
			etcd.Put("/jd/rules/shop", "old")
			backup := backUp(t, etcd)
			for range 50 {
				etcd.Put("/jd/hotkeys/shop/k", "1")
			}
			proxy := testkit.StartProxy(t, strings.TrimPrefix(etcd.URL, "http://"))
			m := follow(t, open(t, clientv3.Config{Endpoints: []string{proxy.Address}}), time.Hour)
			m.await(map[string]string{"": "old", "k": "1"})
			testkit.Eventually(t, "there is a watch to silence", m.watching.Load)

			fault(t, setup{etcd: etcd, proxy: proxy, mirror: m, backup: backup})
			for _, value := range []string{"new", "newer"} {
				etcd.Put("/jd/rules/shop", value)
				m.await(map[string]string{"": value})
			}
		})
	}
}

func TestFollowsAnEtcdThatGoesBackBetweenTheReadAndTheWatch(t *testing.T) {
	t.Parallel()
	empty := t.TempDir()
	etcd := testkit.StartEtcd(t)
	for range 50 {
		etcd.Put("/jd/hotkeys/shop/k", "1")
	}

	read, restored := make(chan struct{}), make(chan struct{})
	awaitRestore := sync.OnceFunc(func() {
		close(read)
		select {
		case <-restored:
		case <-t.Context().Done():
		}
	})
	holdFirstReply := func(
		ctx context.Context, method string, request, reply any,
		conn *grpc.ClientConn, invoke grpc.UnaryInvoker, options ...grpc.CallOption,
	) error {
		err := invoke(ctx, method, request, reply, conn, options...)
		if err == nil {
			awaitRestore()
		}
		return err
	}
	config := etcd.Config()
	config.DialOptions = []grpc.DialOption{grpc.WithChainUnaryInterceptor(holdFirstReply)}
	m := follow(t, open(t, config), time.Hour)

	testkit.Receive(t, read)
	etcd.Stop()
	etcd.Dir = empty
	etcd.Start()
	close(restored)

	etcd.Put("/jd/rules/shop", "new")
	m.await(map[string]string{"": "new"})
}

// A silentWatcher is a watch that has gone silent for a reason that no one has thought of.
type silentWatcher struct{ clientv3.Watcher }

func (d silentWatcher) Watch(ctx context.Context, key string, options ...clientv3.OpOption) clientv3.WatchChan {
	return d.Watcher.Watch(ctx, "/nothing"+key, options...)
}

func TestPollingIsTheSafetyNet(t *testing.T) {
	t.Parallel()
	etcd := testkit.StartEtcd(t)
	client := testkit.Connect(t, etcd.Config())
	client.Watcher = silentWatcher{Watcher: client.Watcher}
	m := follow(t, Borrow(client), 50*time.Millisecond)
	for _, value := range []string{"one", "two"} {
		etcd.Put("/jd/rules/shop", value)
		m.await(map[string]string{"": value})
		etcd.Put("/jd/hotkeys/shop/k", value)
		m.await(map[string]string{"": value, "k": value})
		etcd.Delete("/jd/hotkeys/shop/k")
		m.await(map[string]string{"": value})
	}
}

// backUp returns a directory with a copy of etcd's data. It restarts etcd to make that.
func backUp(t *testing.T, etcd *testkit.Etcd) string {
	t.Helper()
	backup := t.TempDir()
	t.Cleanup(etcd.Stop) // It may be running from the copy, and must stop before that is removed.
	etcd.Stop()
	testkit.Must(t, os.CopyFS(backup, os.DirFS(etcd.Dir)))
	etcd.Start()
	return backup
}
