//go:build faults

package system

import (
	"fmt"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/hotkey/hotkey/client"
	"github.com/hotkey/hotkey/internal/link"
	"github.com/hotkey/hotkey/internal/testkit"
	"github.com/hotkey/hotkey/proto"
	"github.com/hotkey/hotkey/test/cluster"
)

// The times are logged, and not checked: they depend on the machine. The resident's are
// mostly its wait for the joiners' goroutines, with which it shares this process.
func TestACrowdJoinsAWorkerWithManyHotKeys(t *testing.T) {
	const keys, joiners = 100_000, 100
	etcd := testkit.StartEtcd(t)
	etcd.Put("/jd/rules/shop", "["+cluster.Rule("sku__", 2, 1, 600)+"]")
	w := startWorker(t, etcd.URL)
	resident := startClient(t, client.Config{Endpoints: []string{etcd.URL}})
	for first := 0; first < keys; first += 5000 {
		for i := range 5000 {
			resident.IsHot(fmt.Sprintf("sku__%09d", first+i))
		}
		testkit.Eventually(t, "the keys are hot", func() bool { return resident.Stats().HotKeys == first+5000 })
	}
	memoryBefore := w.Metric("process_resident_memory_bytes")

	start := time.Now()
	var joined atomic.Int64
	var joining sync.WaitGroup
	for range joiners {
		joining.Go(func() {
			defer joined.Add(1)
			var hot atomic.Int64
			conn, err := link.Dial(t.Context(), w.Address, link.Options{App: "shop", OnPush: func(r *proto.Record) {
				// The joiners share this process with etcd and the resident. If each used up
				// its time slice, those two would wait for seconds, and run into their timeouts.
				if !r.Invalidate && hot.Add(1)%100 == 0 {
					runtime.Gosched()
				}
			}})
			if err != nil {
				t.Error(err)
				return
			}
			t.Cleanup(conn.Close)
			if n := hot.Load(); n != keys {
				t.Errorf("a joiner was sent %d keys", n)
			}
		})
	}

	var waits []time.Duration
	var peak float64
	for ; joined.Load() < joiners; time.Sleep(20 * time.Millisecond) {
		asked := time.Now()
		testkit.Must(t, resident.Invalidate(t.Context(), "sku__000000001"))
		waits = append(waits, time.Since(asked))
		peak = max(peak, w.Metric("process_resident_memory_bytes"))
	}
	joining.Wait()
	slices.Sort(waits)
	t.Logf("joined in %v; invalidations took %v (median) and %v (worst); memory went from %.0f to %.0f MiB",
		time.Since(start), waits[len(waits)/2], waits[len(waits)-1], memoryBefore/(1<<20), peak/(1<<20))

	if dropped := w.Metric("hotkey_disconnects_total"); dropped > 0 || resident.Stats().GapDrops > 0 {
		t.Errorf("%v connections were dropped, and the resident has %+v", dropped, resident.Stats())
	}
	const maxBufferMemory = 64 << 20
	if peak > memoryBefore+maxBufferMemory {
		t.Errorf("the worker grew by %.0f MiB", (peak-memoryBefore)/(1<<20))
	}
}
