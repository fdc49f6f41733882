package client

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/hotkey/hotkey/internal/testkit"
)

// cpuTime returns how much CPU this process has used.
func cpuTime(b *testing.B) time.Duration {
	var usage syscall.Rusage
	testkit.Must(b, syscall.Getrusage(syscall.RUSAGE_SELF, &usage))
	return time.Duration(usage.Utime.Nano() + usage.Stime.Nano())
}

// BenchmarkHangingKey reads a key whose backend hangs 10,000 times a second, each time with a timeout.
// It gives the share of a core that the process takes, and how long reads of a healthy key in the same
// cache take meanwhile: 100 misses and 100 hits a second. An op is a second.
func BenchmarkHangingKey(b *testing.B) {
	timeouts := []hangingTimeout{{"deadline", 100 * time.Millisecond}, {"deadline", time.Second}, {"cancel", time.Second}}
	for _, timeout := range timeouts {
		for _, keys := range []string{"cold", "hot"} {
			b.Run(fmt.Sprintf("%s=%v/%s", timeout.kind, timeout.after, keys), func(b *testing.B) {
				c, cluster := standIn(b)
				if keys == "hot" {
					cluster.Pin("hanging")
					cluster.Pin("healthy")
				}
				benchmarkHangingKey(b, c, timeout)
			})
		}
	}
}

// A hangingTimeout is a deadline, or a cancellation that the cache cannot foresee, as when an HTTP client gives up.
type hangingTimeout struct {
	kind  string
	after time.Duration
}

func (t hangingTimeout) context() (context.Context, context.CancelFunc) {
	if t.kind == "deadline" {
		return context.WithTimeout(context.Background(), t.after)
	}
	ctx, cancel := context.WithCancel(context.Background())
	time.AfterFunc(t.after, cancel)
	return ctx, cancel
}

func benchmarkHangingKey(b *testing.B, c *Client, timeout hangingTimeout) {
	cache, err := NewCache(c, CacheConfig[int]{})
	testkit.Must(b, err)

	readHanging := func() {
		ctx, cancel := timeout.context()
		defer cancel()
		_, _ = cache.Get(ctx, "hanging", func(ctx context.Context, _ string) (int, error) {
			<-ctx.Done()
			return 0, ctx.Err()
		})
	}

	var mu sync.Mutex
	took := map[string][]time.Duration{}
	readHealthy := func(kind string, began time.Time) {
		_, _ = cache.Get(context.Background(), "healthy", func(context.Context, string) (int, error) { return 1, nil })
		elapsed := time.Since(began)
		mu.Lock()
		defer mu.Unlock()
		took[kind] = append(took[kind], elapsed)
	}

	var readers sync.WaitGroup
	cpuBefore := cpuTime(b)
	due := time.Now()
	for b.Loop() {
		for tick := range 1000 {
			due = due.Add(time.Millisecond)
			time.Sleep(time.Until(due))
			for range 10 {
				readers.Go(readHanging)
			}
			if tick%10 != 0 {
				continue
			}
			began := time.Now() // so the miss includes its wait for a core
			readers.Go(func() {
				_ = c.Invalidate(context.Background(), "healthy")
				readHealthy("miss", began)
				readHealthy("hit", time.Now())
			})
		}
	}
	b.ReportMetric(100*float64(cpuTime(b)-cpuBefore)/float64(b.Elapsed()), "%core")
	readers.Wait()

	b.ReportMetric(float64(c.Stats().Loads)/float64(b.N), "loads/op")
	for kind, times := range took {
		slices.Sort(times)
		b.ReportMetric(times[len(times)*99/100].Seconds()*1000, kind+"-p99-ms")
		b.ReportMetric(times[len(times)-1].Seconds()*1000, kind+"-max-ms")
	}
}
