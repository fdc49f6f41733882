package system

import (
	"strings"
	"testing"

	"github.com/hotkey/hotkey/client"
	"github.com/hotkey/hotkey/internal/testkit"
	"github.com/hotkey/hotkey/internal/top"
	"github.com/hotkey/hotkey/test/cluster"
	"github.com/hotkey/hotkey/test/internal/process"
)

func TestTopOfKeysWithTwoTypesOrAPinAndNoRule(t *testing.T) {
	t.Parallel()
	etcd := testkit.StartEtcd(t)
	// With a short duration, the hot key is reported under both its types all the time.
	rule := cluster.Rule("k", 2, 100, 8)
	etcd.Put("/jd/rules/shop", "["+rule+","+cluster.Rule("pinned", 2, 100, 8)+"]")
	w := startWorker(t, etcd.URL)
	process.Run(t, "hotkey", "keys", "pin", "shop", "pinned", "--etcd", etcd.URL)
	etcd.Put("/jd/rules/shop", "["+rule+"]")
	c := startClient(t, client.Config{Endpoints: []string{etcd.URL}})
	pace(t, 1000, func(int) {
		c.Use("k", 1, client.RedisKey)
		c.Use("k", 1, client.Other)
		c.IsHot("pinned")
	})

	testkit.Eventually(t, "the key has been renewed", func() bool { return w.Metric("hotkey_pushes_total") >= 3 })
	list := awaitTop(t, etcd.URL, leadsWith(map[string]float64{"k": 2000, "pinned": 1000}), "--all")
	if pinned := list.Keys[1]; !pinned.PinWithoutRule || pinned.Hot != c.Peek("pinned") {
		t.Errorf("the pinned key is listed as %+v", pinned)
	}

	// A key that is too long to be reported is dropped by the client.
	awaitTop(t, etcd.URL, func(list top.List) string {
		c.IsHot(strings.Repeat("k", 5000))
		if !list.UsesLost || !list.Keys[0].LowerBound {
			return "the loss is not marked"
		}
		return ""
	})

	if out := process.Run(t, "hotkey", "top", "shpo", "--once", "--etcd", etcd.URL); !strings.Contains(out, "Check its name") {
		t.Errorf("a mistyped app gives\n%s", out)
	}
}
