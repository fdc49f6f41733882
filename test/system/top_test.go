package system

import (
	"bufio"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"maps"
	"math"
	"math/rand/v2"
	"net"
	"os"
	"os/exec"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/hotkey/hotkey/client"
	"github.com/hotkey/hotkey/internal/testkit"
	"github.com/hotkey/hotkey/internal/top"
	"github.com/hotkey/hotkey/test/cluster"
	"github.com/hotkey/hotkey/test/internal/process"
)

// These tests do not run in parallel, as they measure rates.

// pace calls use at a steady rate until the test ends, with the number of the call.
func pace(t *testing.T, perSecond float64, use func(n int)) {
	var running sync.WaitGroup
	t.Cleanup(running.Wait)
	running.Go(func() {
		start := time.Now()
		for n := 0; t.Context().Err() == nil; time.Sleep(5 * time.Millisecond) {
			for ; n < int(time.Since(start).Seconds()*perSecond); n++ {
				use(n)
			}
		}
	})
}

func askTop(t *testing.T, etcd string, args ...string) top.List {
	t.Helper()
	var list top.List
	out := process.Run(t, append([]string{"hotkey", "top", "shop", "--once", "--json", "--etcd", etcd}, args...)...)
	testkit.Must(t, json.Unmarshal([]byte(out), &list))
	return list
}

// awaitTop waits until the list has no fault, and shows the last one if it never comes to that.
func awaitTop(t *testing.T, etcd string, fault func(top.List) string, args ...string) (list top.List) {
	t.Helper()
	last := ""
	defer func() {
		if last != "" {
			t.Logf("%s in %+v", last, list)
		}
	}()
	testkit.Eventually(t, "the list is right", func() bool {
		list = askTop(t, etcd, args...)
		last = fault(list)
		return last == ""
	})
	return list
}

// leadsWith returns a check that the list starts with these keys, at their rates within a tenth.
func leadsWith(rates map[string]float64) func(top.List) string {
	return func(list top.List) string {
		if len(list.Keys) < len(rates) {
			return "keys are missing"
		}
		for _, k := range list.Keys[:len(rates)] {
			if want := rates[k.Key]; math.Abs(k.UsesPerSecond-want) > want/10 || k.LowerBound || k.Estimated {
				return k.Key + " is wrong"
			}
		}
		return ""
	}
}

func startFleet(t *testing.T, etcd string, n int) (fleet []*client.Client) {
	for i := range n {
		fleet = append(fleet, startClient(t, client.Config{Endpoints: []string{etcd}, Instance: fmt.Sprint("web-", i)}))
	}
	return fleet
}

func TestTopShowsTrueRatesAndWhoSendsThem(t *testing.T) {
	etcd := testkit.StartEtcd(t)
	// With a short duration, hot keys are also reported all the time, and must not be ranked twice.
	etcd.Put("/jd/rules/shop", "["+cluster.Rule("k", 2, 100, 8)+","+cluster.Rule("warm", 2, 2000, 60)+"]")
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
	list := awaitTop(t, etcd.URL, leadsWith(rates))
	huge, warm := list.Keys[0], list.Keys[2]
	if !huge.Hot || huge.Instances != 1 || math.Abs(huge.Share-0.47) > 0.05 || list.Partial {
		t.Errorf("the busiest key is %+v", huge)
	}
	if warm.Hot || warm.Instances != 4 || warm.Rule.Key != "warm" || math.Abs(warm.Rule.OfThreshold-0.5) > 0.05 {
		t.Errorf("the key under its threshold is %+v, by the rule %+v", warm, warm.Rule)
	}
	if served := *list.ServedFromMemory; math.Abs(served-0.47) > 0.05 {
		t.Errorf("%v are served from memory", served)
	}
	if pushes := w.Metric("hotkey_hot_keys") + other.Metric("hotkey_hot_keys"); pushes != 2 {
		t.Errorf("%v keys are hot", pushes)
	}
	named := w.Metric("hotkey_key_uses_per_second", `key="k-huge"`) + other.Metric("hotkey_key_uses_per_second", `key="k-huge"`)
	highest := max(w.Metric("hotkey_top_key_uses_per_second"), other.Metric("hotkey_top_key_uses_per_second"))
	if math.Abs(named-20_000) > 2000 || math.Abs(highest-20_000) > 2000 {
		t.Errorf("the metrics say %v and %v", named, highest)
	}

	senders := askTop(t, etcd.URL, "k-large").Keys[0].Senders
	if len(senders) != 4 || senders[0].Name != "web-3" || math.Abs(senders[0].UsesPerSecond-1400) > 140 {
		t.Errorf("the senders are %+v", senders)
	}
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
	pace(t, 10_000, func(int) { c.IsHot(fmt.Sprint("rare-", rare.Add(1))) })

	testkit.Eventually(t, "two seconds of traffic have passed", func() bool { return rare.Load() > 20_000 })
	if list := askTop(t, etcd.URL); len(list.Keys) > 0 || tap.count("secret") > 0 {
		t.Fatalf("a key left the instance unasked: %+v", list)
	}

	before := rare.Load()
	awaitTop(t, etcd.URL, leadsWith(map[string]float64{"secret": 1000}), "--all")
	if sent, used := tap.count("rare-"), int(rare.Load()-before); sent == 0 || sent > used/10 {
		t.Errorf("%d of %d keys were sent", sent, used)
	}

	sent, lastSent := 0, rare.Load()
	testkit.Eventually(t, "no key has been sent for two seconds", func() bool {
		if n := tap.count("secret"); n != sent {
			sent, lastSent = n, rare.Load()
		}
		return rare.Load()-lastSent > 20_000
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

func TestTopSaysWhatItCannotSee(t *testing.T) {
	const token = "a sufficiently long token"
	etcd := testkit.StartEtcd(t)
	etcd.Put("/jd/rules/shop", "["+cluster.Rule("k", 2, 100, 600)+"]")
	w := startWorker(t, etcd.URL, "--metrics-top-keys", "5")

	// This client reports the key once, and never again while it is hot.
	java := testkit.Dial(t, w.Address, "shop")
	java.Hello("")
	java.Report(java.Key("k-hot", 1000))
	java.Pushed()
	etcd.Put("/jd/workers/default/dead", "127.0.0.1:1")
	list := askTop(t, etcd.URL)
	if len(list.Keys) != 1 || !list.Keys[0].LowerBound || !list.Keys[0].Hot || list.Keys[0].UsesPerSecond < 500 {
		t.Errorf("Java's hot key is listed as %+v", list.Keys)
	}
	if !list.Partial || len(list.Missing) != 1 || list.Missing[0].Worker != "127.0.0.1:1" {
		t.Errorf("with a dead worker, the list is %+v", list)
	}
	if n := w.Metric("hotkey_clients"); n != 1 {
		t.Errorf("looking made %v clients", n)
	}

	etcd.Delete("/jd/rules/shop")
	testkit.Eventually(t, "the loss of the rules shows", func() bool { return w.Metric("hotkey_clients_without_rules", "shop") == 1 })

	etcd.Put("/jd/rules/shop", "["+cluster.Rule("k", 2, 100, 600)+"]")
	tokenFile := process.File(t, token)
	process.Run(t, "hotkey", "token", "set", "shop", "--token-file", tokenFile, "--etcd", etcd.URL)
	c := startClient(t, client.Config{Endpoints: []string{etcd.URL}, Token: token})
	pace(t, 1000, func(int) { c.IsHot("k-secret") })
	awaitTop(t, etcd.URL, leadsWith(map[string]float64{"k-secret": 1000}), "--token-file", tokenFile)

	out, err := exec.CommandContext(t.Context(), "hotkey", "top", "shop", "--once", "--etcd", etcd.URL).CombinedOutput()
	_, metrics := testkit.Get(t, "http://"+w.HTTP+"/metrics")
	if err == nil || !strings.Contains(string(out), "bad_token") || strings.Contains(string(out)+metrics, "k-secret") {
		t.Errorf("without the token: %v\n%s", err, out)
	}
	testkit.Eventually(t, "the refusal shows", func() bool {
		return strings.Contains(process.Run(t, "hotkey", "status", "--etcd", etcd.URL), "shop were refused")
	})
}
