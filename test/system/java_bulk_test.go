//go:build faults

package system

import (
	"fmt"
	"strings"
	"testing"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/hotkey/hotkey/internal/registry"
	"github.com/hotkey/hotkey/internal/testkit"
	"github.com/hotkey/hotkey/proto"
	"github.com/hotkey/hotkey/test/cluster"
	"github.com/hotkey/hotkey/test/internal/java"
	"github.com/hotkey/hotkey/test/internal/process"
	"github.com/hotkey/hotkey/worker"
)

// javaChangeLimit is how soon a change in etcd is promised to reach a Java client.
const javaChangeLimit = 3 * time.Second

// A bulkShop is two workers, a Java client of both, and keys that fill several transactions.
type bulkShop struct {
	t    *testing.T
	etcd *testkit.Etcd
	java *java.Client
	keys []string
}

func startBulkShop(t *testing.T, config java.Config) *bulkShop {
	t.Helper()
	s := &bulkShop{t: t, etcd: startJavaShop(t)}
	for i := range 300 {
		s.keys = append(s.keys, fmt.Sprint("k", i))
	}
	cluster.Start(t, s.etcd, worker.Config{})
	cluster.Start(t, s.etcd, worker.Config{})
	s.java = startJava(t, s.etcd, config)

	// After the first reports, no catch-up is left that could hide a missing push.
	testkit.Eventually(t, "both workers push", func() bool { return len(coldKeys(tenKeys("k-first"), s.java.Use)) == 0 })
	return s
}

// change runs "hotkey keys" on all the keys.
func (s *bulkShop) change(args ...string) {
	s.t.Helper()
	file := process.File(s.t, strings.Join(s.keys, "\n"))
	command := append([]string{"hotkey", "keys"}, args...)
	process.Run(s.t, append(command, "shop", "--file", file, "--etcd", s.etcd.URL)...)
}

func (s *bulkShop) allHot() bool  { return len(coldKeys(s.keys, s.java.Peek)) == 0 }
func (s *bulkShop) allCold() bool { return len(coldKeys(s.keys, s.java.Peek)) == len(s.keys) }

// heat makes the keys hot by their uses.
func (s *bulkShop) heat() {
	s.t.Helper()
	for _, key := range s.keys {
		s.java.Use(key) // Only once, as a use that is reported after a removal would heat the key again.
	}
	testkit.Eventually(s.t, "the used keys are hot", s.allHot)
}

func TestManyPinsAndUnpinsReachJava(t *testing.T) {
	t.Parallel()
	s := startBulkShop(t, java.Config{})

	// This key cannot be pushed as it is, and must not cost the others their frame.
	pinInShop(t, s.etcd, "k"+proto.Delimiter, 0)

	s.change("pin")
	testkit.Within(t, javaChangeLimit, "the pinned keys are hot", s.allHot)
	s.change("unpin")
	testkit.Within(t, javaChangeLimit, "the unpinned keys are cold", s.allCold)
}

func TestManyRemovalsReachJava(t *testing.T) {
	t.Parallel()
	s := startBulkShop(t, java.Config{})
	s.heat()

	s.change("remove")
	testkit.Within(t, javaChangeLimit, "the removed keys are cold", s.allCold)
}

// The pins have no stamp, so the workers learn of their end only from etcd.
func TestTheEndOfASharedLeaseReachesJava(t *testing.T) {
	t.Parallel()
	s := startBulkShop(t, java.Config{})
	lease, err := s.etcd.Client.Grant(t.Context(), 600)
	testkit.Must(t, err)
	for _, key := range s.keys {
		_, err := s.etcd.Client.Put(t.Context(), registry.Pins.Key("shop", key), "1", clientv3.WithLease(lease.ID))
		testkit.Must(t, err)
	}
	testkit.Eventually(t, "the pinned keys are hot", s.allHot)

	_, err = s.etcd.Client.Revoke(t.Context(), lease.ID)
	testkit.Must(t, err)
	testkit.Within(t, javaChangeLimit, "the keys of the lease are cold", s.allCold)
}

// A watch that lags is sent many revisions in one response, so even changes of one key can be lost there.
func TestSingleChangesReachJavaWithoutItsWatch(t *testing.T) {
	t.Parallel()
	s := startBulkShop(t, java.Config{NoWatch: true})
	r, err := registry.Open(s.etcd.Config())
	testkit.Must(t, err)
	defer r.Close()

	for _, key := range s.keys {
		testkit.Must(t, r.Remove(t.Context(), "shop", key))
		testkit.Must(t, r.Pin(t.Context(), "shop", key, 0))
	}
	testkit.Within(t, javaChangeLimit, "the keys that were pinned last are hot", s.allHot)

	for _, key := range s.keys {
		testkit.Must(t, r.Pin(t.Context(), "shop", key, 0))
		testkit.Must(t, r.Remove(t.Context(), "shop", key))
	}
	testkit.Within(t, javaChangeLimit, "the keys that were removed last are cold", s.allCold)
}

// A worker sends a Java client nothing between its hello and its first catch-up.
func TestJavaIsSentTheRemovalsSinceItsHello(t *testing.T) {
	t.Parallel()
	etcd := startJavaShop(t)
	pinInShop(t, etcd, "k1", 0)
	j := startJava(t, etcd, java.Config{NoWatch: true, ListEvery: time.Hour})
	if !j.Peek("k1") {
		t.Fatal("the client has not read the pin")
	}

	w := cluster.Start(t, etcd, worker.Config{})
	j.ReadWorkers()
	w.Await(1, "clients", `app="shop"`)
	etcd.Delete(registry.Pins.Key("shop", "k1"))
	testkit.Within(t, javaChangeLimit, "the unpinned key is cold", func() bool { return !j.Peek("k1") })
}
