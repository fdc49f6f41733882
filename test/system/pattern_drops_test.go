//go:build faults

package system

import (
	"context"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/hotkey/hotkey/client"
	"github.com/hotkey/hotkey/internal/testkit"
	"github.com/hotkey/hotkey/test/internal/java"
	"github.com/hotkey/hotkey/test/internal/process"
)

// writeMatching writes the keys from k10 to k19, and then invalidates them all with one call.
func (s *shop) writeMatching(writer *instance) (keys []string) {
	s.t.Helper()
	keys = s.keys[10:20]
	ctx, cancel := context.WithTimeout(s.t.Context(), testkit.Timeout)
	defer cancel()

	// Each write is confirmed when its callback returns, so the calls are nested around the one invalidation.
	var write func(rest []string) error
	write = func(rest []string) error {
		if len(rest) > 0 {
			return s.backend.write(rest[0], writer, func() error { return write(rest[1:]) })
		}
		for { // See writeAll for why a call may fail.
			if err := writer.InvalidateMatching(ctx, "k1?"); err == nil || ctx.Err() != nil {
				return err
			}
			time.Sleep(500 * time.Millisecond)
		}
	}
	testkit.Must(s.t, write(keys))
	return keys
}

func TestADropByPatternReachesEveryInstanceAndSparesOtherKeys(t *testing.T) {
	t.Parallel()
	s, _ := openShop(t, 3)
	s.awaitFresh(s.writeMatching(s.instances[0])...)
	s.checkReloads(allowance{})
}

func TestADropByPatternReachesAnInstanceThatHearsNoWorker(t *testing.T) {
	t.Parallel()
	s, _ := openShop(t, 2)
	victim := s.instances[0]
	s.backend.beginFault()
	for _, w := range s.workers {
		w.proxy.PartitionCaller(victim.name, testkit.BothWays)
	}

	keys := s.writeMatching(s.instances[1])
	s.requireStale(victim, keys[0])
	s.awaitFresh(keys...)
}

func TestADropByPatternOutlastsTheLossOfAWorker(t *testing.T) {
	t.Parallel()
	s, _ := openShop(t, 3)
	s.backend.beginFault()
	s.workers[0].proxy.Partition()
	s.awaitFresh(s.writeMatching(s.instances[1])...)
}

func TestADropByPatternReachesJava(t *testing.T) {
	t.Parallel()
	etcd := startJavaShop(t)
	startWorker(t, etcd.URL)
	startWorker(t, etcd.URL)
	j := startJava(t, etcd, java.Config{})
	keys := slices.Concat(tenKeys("k-a"), tenKeys("k-b"))
	testkit.Eventually(t, "the keys are hot", func() bool { return len(coldKeys(keys, j.Use)) == 0 })

	// A catch-up clears values too, so it may take another try to see the others kept.
	testkit.Eventually(t, "only the pattern's keys lose their values, and all stay hot", func() bool {
		for _, key := range keys {
			j.Set(key, "old")
		}
		process.Run(t, "hotkey", "keys", "invalidate", "shop", "--match", "k-a*", "--etcd", etcd.URL)
		return !slices.ContainsFunc(keys, func(key string) bool {
			return !j.Peek(key) || (j.Get(key) == "old") == strings.HasPrefix(key, "k-a")
		})
	})
}

func TestADropByPatternFailsWithAnOlderWorker(t *testing.T) {
	t.Parallel()
	etcd := startJavaShop(t)
	older := testkit.StartFakeWorker(t)
	etcd.Put("/jd/workers/default/older", older.Address)
	c, err := client.New(t.Context(), client.Config{App: "shop", Endpoints: []string{etcd.URL}})
	testkit.Must(t, err)
	defer c.Close()
	older.Serve()
	testkit.Must(t, c.WaitReady(t.Context()))

	testkit.ExpectError(t, c.InvalidateMatching(t.Context(), "k*"), older.Address+": it is JD's or of an older release")
}
