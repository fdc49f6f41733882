//go:build compat

package compat

import (
	"os/exec"
	"strings"
	"testing"

	"github.com/hotkey/hotkey/internal/testkit"
	"github.com/hotkey/hotkey/test/internal/process"
)

func TestADropByPatternReachesAReleasesClient(t *testing.T) {
	t.Parallel()
	eachRelease(t, func(t *testing.T, release version) {
		etcd := testkit.StartEtcd(t)
		etcd.Put("/jd/rules/shop", rulesJSON("mixed"))
		for range 2 {
			awaitRules(t, startWorker(t, today(), etcd.URL), "shop")
		}
		c := startClient(t, release, etcd.URL, "shop")
		keys := manyKeys()
		markHot(c, c, keys...)
		for _, key := range keys {
			c.get(key, "old")
		}

		invalidate := []string{today().hotkey(), "keys", "invalidate", "shop", "--match", "k1*", "--etcd", etcd.URL}
		process.Run(t, invalidate...)
		for _, key := range keys {
			want := "old"
			if strings.HasPrefix(key, "k1") {
				want = "new"
			}
			testkit.Eventually(t, key+" is "+want, func() bool { return c.get(key, "new") == want && c.isHot(key) })
		}

		// The release's worker would take the pattern for a key, and confirm it.
		startWorker(t, release, etcd.URL)
		output, err := exec.CommandContext(t.Context(), invalidate[0], invalidate[1:]...).CombinedOutput()
		if err == nil || !strings.Contains(string(output), "of an older release") {
			t.Errorf("with the release's worker: %v\n%s", err, output)
		}
	})
}
