//go:build compat

package compat

import (
	"slices"
	"strings"
	"testing"

	"github.com/hotkey/hotkey/internal/testkit"
	"github.com/hotkey/hotkey/test/internal/process"
)

const limitRules = `
- {key: "k", prefix: true, interval: 60, threshold: 10, duration: 600, limit: 1000/s}
- {match: "ip:*", limit: 100/s}
- {key: "login:", prefix: true, limit: 20/m, burst: 5, shadow: true}
`

func TestReleasesIgnoreLimitsAndKeepThem(t *testing.T) {
	t.Parallel()
	eachRelease(t, func(t *testing.T, release version) {
		etcd := testkit.StartEtcd(t)
		command := func(v version, args ...string) string {
			return process.Run(t, slices.Concat([]string{v.hotkey()}, args, []string{"--etcd", etcd.URL})...)
		}
		command(today(), "rules", "set", "shop", process.File(t, limitRules))
		want := command(today(), "rules", "get", "shop")
		if strings.Count(want, `"limit":`) != 3 {
			t.Fatalf("the rules are\n%s", want)
		}

		w := startWorker(t, release, etcd.URL)
		awaitRules(t, w, "shop")
		if faults := w.Metric("hotkey_rule_faults"); faults > 0 {
			t.Errorf("the worker finds %v faults in the rules", faults)
		}
		releaseClient := startClient(t, release, etcd.URL, "shop")
		todayClient := startClient(t, today(), etcd.URL, "shop")
		markHot(releaseClient, todayClient, "k-by-release")
		markHot(todayClient, releaseClient, "k-by-today")

		printed := command(release, "rules", "get", "shop")
		etcd.Delete("/jd/rules/shop")
		command(release, "rules", "set", "shop", process.File(t, printed))
		if got := command(today(), "rules", "get", "shop"); got != want {
			t.Errorf("after the release's command has stored them, the rules are\n%s\nwant\n%s", got, want)
		}
	})
}
