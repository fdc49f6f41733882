package system

import (
	"encoding/json"
	"math"
	"os/exec"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/hotkey/hotkey/client"
	"github.com/hotkey/hotkey/internal/testkit"
	"github.com/hotkey/hotkey/internal/top"
	"github.com/hotkey/hotkey/test/cluster"
	"github.com/hotkey/hotkey/test/internal/process"
)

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

func TestTopSaysWhatItCannotSee(t *testing.T) {
	t.Parallel()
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
