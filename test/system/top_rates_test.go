//go:build faults

package system

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"maps"
	"math"
	"math/rand/v2"
	"net"
	"os"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/hotkey/hotkey/client"
	"github.com/hotkey/hotkey/internal/testkit"
	"github.com/hotkey/hotkey/internal/top"
	"github.com/hotkey/hotkey/test/cluster"
)

// These tests do not run in parallel, as they measure high rates.

func startFleet(t *testing.T, etcd string, n int) (fleet []*client.Client) {
	for i := range n {
		fleet = append(fleet, startClient(t, client.Config{Endpoints: []string{etcd}, Instance: fmt.Sprint("web-", i)}))
	}
	return fleet
}

func TestTopShowsTrueRatesAndWhoSendsThem(t *testing.T) {
	etcd := testkit.StartEtcd(t)
	// With a short duration, hot keys are also reported all the time, and must not be ranked twice.
	// The warm key's threshold is out of reach even for the burst after a stall.
	etcd.Put("/jd/rules/shop", "["+cluster.Rule("k", 2, 100, 8)+","+cluster.Rule("warm", 2, 20_000, 60)+"]")
	w := startWorker(t, etcd.URL, "--metrics-top-keys", "2")
	other := startWorker(t, etcd.URL, "--metrics-top-keys", "2")
	fleet := startFleet(t, etcd.URL, 4)
	cache, err := client.NewCache(fleet[0], client.CacheConfig[int]{})
	testkit.Must(t, err)

	rates := map[string]float64{"k-huge": 20_000, "k-large": 2000, "warm": 500}
	pace(t, 20_000, func(n int) { fleet[n%4].IsHot(fmt.Sprint("k", rand.N(1_000_000))) })
	pace(t, 20_000, func(int) {
		_, _ = cache.Get(t.Context(), "k-huge", func(context.Context, string) (int, error) { return 0, nil })
	})
	pace(t, 2000, func(n int) { fleet[min(n%10, 3)].IsHot("k-large") })
	pace(t, 500, func(n int) { fleet[n%4].IsHot("warm") })
	pace(t, 3000, func(n int) { fleet[n%4].IsHot("no rule") })

	awaitTop(t, etcd.URL, leadsWith(rates))
	testkit.Eventually(t, "a hot key has been renewed", func() bool {
		return w.Metric("hotkey_pushes_total")+other.Metric("hotkey_pushes_total") >= 4
	})

	// A stall of this process, and the burst that makes up for it, show in any one sample. So each rate is awaited.
	list := awaitTop(t, etcd.URL, func(list top.List) string {
		if fault := leadsWith(rates)(list); fault != "" {
			return fault
		}
		huge, warm := list.Keys[0], list.Keys[2]
		switch {
		case list.Partial:
			return "a worker is missing"
		case math.Abs(huge.Share-0.47) > 0.05:
			return "the busiest key's share is wrong"
		case math.Abs(*list.ServedFromMemory-0.47) > 0.05:
			return "the share that is served from memory is wrong"
		case math.Abs(warm.Rule.OfThreshold-0.05) > 0.005:
			return "the warm key's share of its threshold is wrong"
		}
		return ""
	})
	huge, warm := list.Keys[0], list.Keys[2]
	if !huge.Hot || huge.Instances != 1 {
		t.Errorf("the busiest key is %+v", huge)
	}
	if warm.Hot || warm.Instances != 4 || warm.Rule.Key != "warm" {
		t.Errorf("the key under its threshold is %+v, by the rule %+v", warm, warm.Rule)
	}
	testkit.Eventually(t, "the metrics have two hot keys, and the busiest key's rate", func() bool {
		sum := func(name string, labels ...string) float64 {
			return w.Metric(name, labels...) + other.Metric(name, labels...)
		}
		named := sum("hotkey_key_uses_per_second", `key="k-huge"`)
		highest := max(w.Metric("hotkey_top_key_uses_per_second"), other.Metric("hotkey_top_key_uses_per_second"))
		return sum("hotkey_hot_keys") == 2 && math.Abs(named-20_000) <= 2000 && math.Abs(highest-20_000) <= 2000
	})

	awaitTop(t, etcd.URL, func(list top.List) string {
		if len(list.Keys) == 0 {
			return "the key is missing"
		}
		senders := list.Keys[0].Senders
		if len(senders) != 4 || senders[0].Name != "web-3" || math.Abs(senders[0].UsesPerSecond-1400) > 140 {
			return "the senders are wrong"
		}
		return ""
	}, "k-large")
	awaitTop(t, etcd.URL, leadsWith(map[string]float64{"warm": 500}), "--prefix", "wa", "--limit", "1")

	rates["no rule"] = 3000
	if unruled := awaitTop(t, etcd.URL, leadsWith(rates), "--all").Keys[1]; unruled.Rule != nil || unruled.Hot {
		t.Errorf("the key without a rule is %+v", unruled)
	}

	pace(t, 40_000, func(n int) { fleet[n%4].IsHot("k-spike") })
	testkit.Within(t, 3*time.Second, "the spike leads", func() bool { return askTop(t, etcd.URL).Keys[0].Key == "k-spike" })
}

func TestKeysWithoutARuleLeaveOnlyWhileSomeoneLooks(t *testing.T) {
	etcd := testkit.StartEtcd(t) // the app has no rules at all
	address := testkit.FreeAddress(t)
	tap := startTap(t, address)
	startWorker(t, etcd.URL, "--listen", address, "--advertise", tap.address)
	c := startClient(t, client.Config{Endpoints: []string{etcd.URL}})
	var rare atomic.Int64
	pace(t, 1000, func(int) { c.IsHot("secret") })
	const rarePerSecond = 50_000
	pace(t, rarePerSecond, func(int) { c.IsHot(fmt.Sprint("rare-", rare.Add(1))) })

	testkit.Eventually(t, "two seconds of traffic have passed", func() bool { return rare.Load() > 2*rarePerSecond })
	if list := askTop(t, etcd.URL); len(list.Keys) > 0 || tap.count("secret") > 0 {
		t.Fatalf("a key left the instance unasked: %+v", list)
	}

	before := rare.Load()
	awaitTop(t, etcd.URL, leadsWith(map[string]float64{"secret": 1000}), "--all")
	// The sample of the traffic and the usage have 4,096 and 256 keys twice a second, which is under a fifth of these.
	if sent, used := tap.count("rare-"), int(rare.Load()-before); sent == 0 || sent > used/5 {
		t.Errorf("%d of %d keys were sent", sent, used)
	}

	sent, lastSent := 0, rare.Load()
	testkit.Eventually(t, "no key has been sent for two seconds", func() bool {
		if n := tap.count("secret"); n != sent {
			sent, lastSent = n, rare.Load()
		}
		return rare.Load()-lastSent > 2*rarePerSecond
	})
}

// A tap forwards connections to a worker, and keeps what the clients send.
type tap struct {
	address string
	sent    testkit.Buffer
}

func startTap(t *testing.T, target string) *tap {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	testkit.Must(t, err)
	t.Cleanup(func() { _ = listener.Close() })
	tp := &tap{address: listener.Addr().String()}
	forward := func(to net.Conn, from io.Reader) {
		_, _ = io.Copy(to, from)
		_ = to.Close()
	}
	go func() {
		for {
			in, err := listener.Accept()
			if err != nil {
				return
			}
			out, err := net.Dial("tcp", target)
			if err != nil {
				_ = in.Close()
				continue
			}
			go forward(out, io.TeeReader(in, &tp.sent))
			go forward(in, out)
		}
	}()
	return tp
}

func (tp *tap) count(text string) int { return strings.Count(tp.sent.String(), text) }

func TestTopOnARealTrace(t *testing.T) {
	file, err := os.Open(root + "/../shared/traces/web07.txt")
	if err != nil {
		testkit.Missing(t, "../shared/traces/web07.txt")
	}
	defer func() { _ = file.Close() }()
	var trace []string
	counts := map[string]int{}
	for lines := bufio.NewScanner(file); lines.Scan(); {
		trace = append(trace, lines.Text())
		counts[lines.Text()]++
	}
	busiest := slices.SortedFunc(maps.Keys(counts), func(a, b string) int { return counts[b] - counts[a] })[:20]

	etcd := testkit.StartEtcd(t)
	etcd.Put("/jd/rules/shop", "["+cluster.Rule("sku__", 2, 50, 60)+"]")
	for range 3 {
		startWorker(t, etcd.URL)
	}
	fleet := startFleet(t, etcd.URL, 5)
	var played atomic.Int64
	pace(t, 15_000, func(n int) {
		fleet[n%len(fleet)].IsHot(trace[n%len(trace)])
		played.Add(1)
	})

	// Its busiest keys come in bursts, so a list can only agree with the whole once it has seen the whole.
	testkit.Eventually(t, "the trace has been played twice", func() bool { return int(played.Load()) > 2*len(trace) })
	found := 0
	for _, k := range askTop(t, etcd.URL).Keys {
		if slices.Contains(busiest, k.Key) {
			found++
		}
	}
	t.Logf("%d of the true top 20 are listed", found)
	if found < 18 {
		t.Fail()
	}
}
