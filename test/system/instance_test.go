package system

import (
	"context"
	"log/slog"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/hotkey/hotkey/client"
	"github.com/hotkey/hotkey/internal/testkit"
)

const (
	// hangTimeout is how long reading every key may take. No read waits for etcd or a worker.
	hangTimeout = 4 * time.Second
	// pageSize is how many keys one GetMany asks for.
	pageSize = 100
	// expiryMargin is how much sooner than its duration a value may seem to expire,
	// as the cache starts its clock before it calls the load function.
	expiryMargin = time.Second
)

// An instance is a client of app "shop" with a cache. The backend judges all that it reads.
type instance struct {
	*client.Client
	name string // also its token, by which a worker's proxy tells it from the others
	etcd etcdPath

	t       *testing.T
	backend *backend
	cache   *client.Cache[int]

	mu      sync.Mutex
	loaded  map[string]time.Time // when each key last was
	reloads map[string]int       // loads that neither a write nor the duration called for
}

// launchInstance starts an instance, and does not wait for it to connect.
func launchInstance(t *testing.T, name string, etcd etcdPath, b *backend) *instance {
	t.Helper()
	c, err := client.New(t.Context(), client.Config{
		App:       "shop",
		Endpoints: etcd.endpoints(),
		Token:     name,
		Logger:    slog.New(slog.DiscardHandler),
	})
	testkit.Must(t, err)
	t.Cleanup(func() { _ = c.Close() })
	cache, err := client.NewCache(c, client.CacheConfig[int]{})
	testkit.Must(t, err)

	return &instance{
		Client:  c,
		name:    name,
		etcd:    etcd,
		t:       t,
		backend: b,
		cache:   cache,
		loaded:  map[string]time.Time{},
		reloads: map[string]int{},
	}
}

// load reads the backend, and counts that if it is a reload.
func (in *instance) load(key string) (version int) {
	version = in.backend.version(key)

	in.mu.Lock()
	defer in.mu.Unlock()
	expired := time.Since(in.loaded[key]) > in.backend.duration-expiryMargin
	if version == 0 && !expired {
		in.reloads[key]++
	}
	in.loaded[key] = time.Now()
	return version
}

// takeReloads returns how often each key has been reloaded since the last call.
func (in *instance) takeReloads() map[string]int {
	in.mu.Lock()
	defer in.mu.Unlock()
	reloads := in.reloads
	in.reloads = map[string]int{}
	return reloads
}

func (in *instance) hasReloaded(key string) bool {
	in.mu.Lock()
	defer in.mu.Unlock()
	return in.reloads[key] > 0
}

// get reads a key with Get. If it must be loaded, the answer is on its way for latency.
func (in *instance) get(key string, latency time.Duration) (version int) {
	asked := time.Now()
	version, err := in.cache.Get(in.t.Context(), key, func(_ context.Context, key string) (int, error) {
		version := in.load(key)
		time.Sleep(latency)
		return version, nil
	})
	if in.succeeded(err) {
		in.backend.checkRead(in, key, version, asked)
	}
	return version
}

// getMany is get with GetMany.
func (in *instance) getMany(keys []string, latency time.Duration) {
	loadAll := func(_ context.Context, keys []string) (map[string]int, error) {
		versions := map[string]int{}
		for _, key := range keys {
			versions[key] = in.load(key)
		}
		time.Sleep(latency)
		return versions, nil
	}

	asked := time.Now()
	versions, err := in.cache.GetMany(in.t.Context(), keys, loadAll)
	if !in.succeeded(err) {
		return
	}

	for _, key := range keys {
		version, found := versions[key]
		if !found {
			in.t.Errorf("GetMany on %s left out %s", in.name, key)
		}
		in.backend.checkRead(in, key, version, asked)
	}
}

// succeeded fails the test for any error but its own end, as the backend never fails.
func (in *instance) succeeded(err error) bool {
	if err != nil && in.t.Context().Err() == nil {
		in.t.Errorf("a read on %s failed: %v", in.name, err)
	}
	return err == nil
}

// keepReading reads all keys again and again until ctx ends, with Get and GetMany in turn.
func (in *instance) keepReading(ctx context.Context, keys []string, pause, latency time.Duration) {
	for round := 0; ctx.Err() == nil; round++ {
		watchdog := time.AfterFunc(hangTimeout, func() {
			in.t.Errorf("a read on %s hangs: one round has taken %v", in.name, hangTimeout)
		})
		if round%2 == 0 {
			for _, key := range keys {
				in.get(key, latency)
			}
		} else {
			for page := range slices.Chunk(keys, pageSize) {
				in.getMany(page, latency)
			}
		}
		watchdog.Stop()
		time.Sleep(pause)
	}
}

// holds says whether all the keys' values are in memory.
func (in *instance) holds(keys []string) bool {
	for _, key := range keys {
		if _, found := in.cache.Lookup(key); !found {
			return false
		}
	}
	return true
}

// write changes a key, calls the instance's Invalidate or Remove, and reads the key back.
func (in *instance) write(ctx context.Context, key string, drop func(context.Context, string) error) error {
	err := in.backend.write(key, in, func() error { return drop(ctx, key) })
	in.get(key, 0)
	return err
}
