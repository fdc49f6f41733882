//go:build compat

package compat

import (
	"fmt"
	"net/http"
	"os/exec"
	"strings"
	"testing"

	"github.com/hotkey/hotkey/internal/testkit"
	"github.com/hotkey/hotkey/test/internal/java"
	"github.com/hotkey/hotkey/test/internal/process"
)

// patternRules has a stand-in of each kind: with no beginning, with one, and for a prefix.
const patternRules = `
- {key: "*", interval: 60, threshold: 10, duration: 600}
- {match: "*:lock", threshold: never}
- {match: "user:*:profile", interval: 60, threshold: 10, duration: 600}
- {match: "user:*:cart", threshold: never, desc: "\"商品\""}
- {key: "stock:", prefix: true, threshold: never}
- {key: "k", prefix: true, interval: 60, threshold: 10, duration: 600}
`

func excludedKeys() []string { return []string{"job:1:lock", "user:1:cart", "stock:1"} }

// takenOverKeys can be hot, but a release finds a stand-in for them.
func takenOverKeys() []string { return []string{"user:1:profile", "user:1:name", "other"} }

// setPatternRules stores them with today's command, and returns all that it prints.
func setPatternRules(t *testing.T, etcd *testkit.Etcd) string {
	t.Helper()
	file := process.File(t, patternRules)
	output, err := exec.Command(today().hotkey(), "rules", "set", "shop", file, "--etcd", etcd.URL).CombinedOutput()
	if err != nil {
		t.Fatalf("%v: %s", err, output)
	}
	return string(output)
}

func TestNoVersionCachesWhatTheRulesExclude(t *testing.T) {
	t.Parallel()
	eachRelease(t, func(t *testing.T, release version) {
		for _, worker := range []version{release, today()} {
			t.Run(worker.name+"'s worker", func(t *testing.T) {
				t.Parallel()
				runPatternRules(t, release, worker)
			})
		}
	})
}

func runPatternRules(t *testing.T, release, worker version) {
	etcd := testkit.StartEtcd(t)
	w := startWorker(t, worker, etcd.URL)
	testkit.Eventually(t, "the worker has published its status", func() bool { return len(etcd.List("/hotkey/status/")) > 0 })

	output := setPatternRules(t, etcd)
	if warned := strings.Contains(output, "older release cannot honour"); warned != (worker == release) {
		t.Errorf("rules set printed:\n%s", output)
	}
	awaitRules(t, w, "shop")
	if faults := w.Metric("hotkey_rule_faults"); faults > 0 {
		t.Errorf("the worker finds %v faults in the rules", faults)
	}

	hot, cold := takenOverKeys(), excludedKeys()
	if worker == release {
		hot, cold = nil, append(cold, hot...)
	}
	hot = append(hot, "k-last")

	releaseClient := startClient(t, release, etcd.URL, "shop")
	todayClient := startClient(t, today(), etcd.URL, "shop")
	javaClient := java.Start(t, etcd, java.Config{App: "shop"})
	testkit.Eventually(t, "the Java client has its rules", javaClient.HasRules)

	// Reports and pushes keep their order, so a key that is reported after the cold ones shows that they stayed cold.
	for i, c := range []*client{releaseClient, todayClient} {
		c.use(10*threshold, cold...)
		markHot(c, releaseClient, fmt.Sprint("k-with-", i)) // It may share their report, so the next key follows it.
	}
	markHot(releaseClient, todayClient, hot...)
	for _, key := range hot {
		testkit.Eventually(t, key+" is hot in Java", func() bool { return javaClient.Peek(key) })
	}

	for _, key := range cold {
		if releaseClient.isHot(key) || todayClient.isHot(key) || javaClient.Pushes(key) > 0 {
			t.Errorf("%s has turned hot", key)
		}
	}
	requireInvalidations(t, todayClient, releaseClient, hot...)
}

func TestOlderToolsKeepPatternsAndNeverRules(t *testing.T) {
	t.Parallel()
	eachRelease(t, func(t *testing.T, release version) {
		etcd := testkit.StartEtcd(t)
		setPatternRules(t, etcd)
		get := func(v version) string { return process.Run(t, v.hotkey(), "rules", "get", "shop", "--etcd", etcd.URL) }
		want := get(today())

		printed := get(release)
		etcd.Delete("/jd/rules/shop")
		process.Run(t, release.hotkey(), "rules", "set", "shop", process.File(t, printed), "--etcd", etcd.URL)
		if got := get(today()); got != want {
			t.Errorf("after the release's command has stored them, the rules are\n%s\nwant\n%s", got, want)
		}

		d := startConsole(t, release, etcd.URL, t.TempDir())
		d.setUp()
		d.awaitAnswer("/apps/shop/rules", `"faults":[]`)
		edit := strings.NewReplacer(`"key":"k"`, `"key":"edited"`).Replace
		d.call(http.MethodPut, "/apps/shop/rules", fmt.Sprintf(`{"rules":%s,"revision":%d}`, edit(printed), d.rulesRevision()))
		if got := get(today()); got != edit(want) {
			t.Errorf("after an edit in the release's console, the rules are\n%s\nwant\n%s", got, edit(want))
		}
	})
}
