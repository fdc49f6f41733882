//go:build soak

package system

import (
	"bytes"
	"cmp"
	"context"
	"fmt"
	"math/rand/v2"
	"os"
	"runtime"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/hotkey/hotkey/client"
	"github.com/hotkey/hotkey/internal/link"
	"github.com/hotkey/hotkey/internal/testkit"
	"github.com/hotkey/hotkey/proto"
	"github.com/hotkey/hotkey/rules"
	"github.com/hotkey/hotkey/test/cluster"
)

func soakRules(edit int) string {
	return "[" + cluster.Rule("busy", 2, 20, 10) + "," + cluster.Rule("cold", 2, 20, 10) + "," + cluster.Rule("edited", 1+edit%5, 1+edit%50, 10) + "]"
}

// An auditor listens to one worker, and checks promises 1 and 3 on every push.
type auditor struct {
	t      *testing.T
	mu     sync.Mutex
	last   map[string]int64
	pushes int
}

func (a *auditor) push(r *proto.Record) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.pushes++
	if bytes.HasPrefix(r.Key, []byte("cold")) && !r.Remove {
		a.t.Errorf("%s was invented, with count %d", r.Key, r.Count)
	}
	if !bytes.HasPrefix(r.Key, []byte("busy")) || r.Invalidate {
		return
	}
	// A push is stamped when it leaves, which on a crowded machine is some time after its suppression began.
	if gap := time.Duration(r.Time-a.last[string(r.Key)]) * time.Millisecond; gap < rules.Suppression-500*time.Millisecond {
		a.t.Errorf("%s was pushed again after %v", r.Key, gap)
	}
	a.last[string(r.Key)] = r.Time
}

// traffic uses busy keys without end, and endless cold ones up to one short of their threshold.
func traffic(ctx context.Context, fleet []*client.Client) {
	for n := 0; ctx.Err() == nil; time.Sleep(10 * time.Millisecond) {
		for _, c := range fleet {
			allHot(c, "busy")
			c.IsHot(fmt.Sprint("edited", rand.N(100)))
		}
		for range 500 {
			n++
			fleet[n%len(fleet)].Use(fmt.Sprint("cold", n), 10, client.RedisKey)
			fleet[(n+1)%len(fleet)].Use(fmt.Sprint("cold", n), 9, client.RedisKey)
		}
	}
}

// TestSoak runs for SOAK_TIME. One worker is never restarted, so that a leak would show in it.
func TestSoak(t *testing.T) {
	length, err := time.ParseDuration(cmp.Or(os.Getenv("SOAK_TIME"), "10m"))
	testkit.Must(t, err)
	etcd, flags := testkit.StartEtcd(t), []string{"--max-memory", "8MiB", "--hello-timeout", "1s", "--frame-timeout", "1s"}
	etcd.Put("/jd/rules/shop", soakRules(0))
	steady, other := startWorker(t, etcd.URL, flags...), startWorker(t, etcd.URL, flags...)
	config := client.Config{Endpoints: []string{etcd.URL}}
	fleet := []*client.Client{startClient(t, config), startClient(t, config), startClient(t, config)}
	audit := &auditor{t: t, last: map[string]int64{}}
	listener, err := link.Dial(t.Context(), steady.Address, link.Options{App: "shop", OnPush: audit.push})
	testkit.Must(t, err)
	defer listener.Close()
	held := func() [3]float64 {
		return [3]float64{steady.Metric("go_goroutines"), steady.Metric("process_open_fds"), float64(runtime.NumGoroutine())}
	}
	before := held()
	ctx, stop := context.WithCancel(t.Context())
	var running sync.WaitGroup
	running.Go(func() { traffic(ctx, fleet) })

	keysAreFound := func(edit int) {
		testkit.Eventually(t, "new keys are found", func() bool { return allHot(fleet[0], fmt.Sprint("busy", edit, "/")) })
	}
	lose := func(signal os.Signal) func(int) {
		return func(edit int) {
			other.Signal(signal)
			keysAreFound(edit)
			if signal != syscall.SIGTERM {
				other.Kill()
			}
			_ = other.Wait()
			other = startWorker(t, etcd.URL, flags...)
		}
	}
	faults := []func(int){
		lose(syscall.SIGTERM), lose(syscall.SIGKILL), lose(syscall.SIGSTOP),
		func(edit int) { etcd.Stop(); keysAreFound(edit); etcd.Start() },
		func(int) { // a reader that stalls
			stalled := testkit.Join(t, steady.Address, "shop")
			for n := steady.Metric("hotkey_disconnects_total", "slow_reader"); steady.Metric("hotkey_disconnects_total", "slow_reader") == n; {
				for range 50 {
					frame := link.Drop{Key: fmt.Sprintf("edited%04000d", rand.Int()), Invalidate: true}.Frame("shop")
					testkit.Must(t, listener.Send(frame))
				}
				testkit.Must(t, listener.Deliver(ctx, nil))
				time.Sleep(10 * time.Millisecond) // the pace of pushes
			}
			testkit.Must(t, stalled.Close())
		},
		func(edit int) { // churn, endless app names, and connections that stop half way
			for i := range 50 {
				p := testkit.Join(t, steady.Address, fmt.Sprint("app", edit*50+i))
				if _, _ = p.Write([]byte("\x22\xff\x7fhalf")); i > 0 {
					testkit.Must(t, p.Close())
				}
			}
			testkit.Must(t, startClient(t, config).Close())
			testkit.Dial(t, steady.Address, "").Refusal()
		},
	}
	var peak [2]float64 // in each half of the run
	edit, start := 0, time.Now()
	for ; time.Since(start) < length && !t.Failed(); edit++ {
		etcd.Put("/jd/rules/shop", soakRules(edit))
		faults[edit%len(faults)](edit)
		_ = fleet[1].Invalidate(ctx, "busy1") // it may fail while a worker is lost
		half := min(1, 2*time.Since(start)/length)
		peak[half] = max(peak[half], steady.Metric("process_resident_memory_bytes"))
	}
	stop()
	running.Wait()

	testkit.Eventually(t, "no goroutine or descriptor has leaked", func() bool {
		now := held()
		return now[0] <= before[0]+5 && now[1] <= before[1]+3 && now[2] <= before[2]+20
	})
	audit.mu.Lock()
	defer audit.mu.Unlock()
	t.Logf("%d faults, %.0f reports, %d pushes checked; peak memory %.0f MiB in the first half and %.0f MiB in the second; goroutines, descriptors and our own goroutines went from %v to %v",
		edit, steady.Metric("hotkey_reports_total"), audit.pushes, peak[0]/(1<<20), peak[1]/(1<<20), before, held())
	if audit.pushes == 0 || listener.Err() != nil || peak[1] > peak[0]+16<<20 {
		t.Errorf("memory grew, or the auditor missed pushes: %v", listener.Err())
	}
}
