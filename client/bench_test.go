package client_test

import (
	"context"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/hotkey/hotkey/client"
	"github.com/hotkey/hotkey/test/cluster"
	"github.com/hotkey/hotkey/worker"
)

// benchShop has a real worker, so reporting runs beside what is measured.
func benchShop(b *testing.B) *shop {
	s := openShop(b, 0)
	s.etcd.Put("/jd/rules/shop", "["+cluster.Rule("k", 2, 10, 600)+","+cluster.Rule("sku__", 2, 1<<30, 60)+"]")
	cluster.Start(b, s.etcd, worker.Config{Limits: worker.Limits{Loops: 1}})
	return s
}

// drawKeys returns the i-th of many draws from 100,000 keys. They are drawn beforehand and
// read in order: a caller has its key at hand, and does not wait for memory to fetch it.
func drawKeys(prefix string) func(i int) string {
	const draws = 1 << 21
	var drawn strings.Builder
	for range draws {
		fmt.Fprintf(&drawn, "%s%09d", prefix, rand.N(100_000))
	}
	keys := drawn.String()
	size := len(keys) / draws
	return func(i int) string { return keys[i%draws*size:][:size] }
}

func BenchmarkIsHot(b *testing.B) {
	const hot = "k_sku_00000001"
	in := benchShop(b).instance(client.Config{})
	in.makeHot(hot)
	b.Run("hot", func(b *testing.B) {
		for b.Loop() {
			in.IsHot(hot)
		}
	})
	b.Run("hot-parallel", func(b *testing.B) {
		b.RunParallel(func(pb *testing.PB) {
			for pb.Next() {
				in.IsHot(hot)
			}
		})
	})
	b.Run("cold", func(b *testing.B) {
		key := drawKeys("sku__")
		dropped := in.Stats().DroppedUses
		for i := 0; b.Loop(); i++ {
			in.IsHot(key(i))
		}
		b.ReportMetric(float64(in.Stats().DroppedUses-dropped)/float64(b.N), "drops/op")
	})
	b.Run("no-rule", func(b *testing.B) {
		for b.Loop() {
			in.IsHot("user_00000001")
		}
	})
	b.Run("cache-get", func(b *testing.B) {
		for b.Loop() {
			_, _ = in.cache.Get(b.Context(), hot, func(context.Context, string) (int64, error) { return 1, nil })
		}
	})
}

// BenchmarkPropagation times from the use that crosses the threshold until 50
// clients know. The uses are spread, so no client reports early.
func BenchmarkPropagation(b *testing.B) {
	s := benchShop(b)
	var told sync.WaitGroup
	fleet := make([]instance, 50)
	for i := range fleet {
		fleet[i] = s.instance(client.Config{OnChange: func(client.Change) { told.Done() }})
	}
	var times []time.Duration
	for i := 0; b.Loop(); i++ {
		time.Sleep(rand.N(50 * time.Millisecond)) // any phase of the report period
		key := fmt.Sprint("k", i)
		told.Add(len(fleet))
		for _, n := range rand.Perm(len(fleet))[:10] {
			fleet[n].IsHot(key)
		}
		crossed := time.Now()
		told.Wait()
		times = append(times, time.Since(crossed))
	}
	slices.Sort(times)
	b.ReportMetric(times[len(times)/2].Seconds()*1000, "p50-ms")
	b.ReportMetric(times[len(times)*99/100].Seconds()*1000, "p99-ms")
}
