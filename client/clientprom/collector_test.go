package clientprom

import (
	"strings"
	"testing"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/testutil"

	"github.com/hotkey/hotkey/client"
	"github.com/hotkey/hotkey/internal/testkit"
)

func TestTwoClientsShareARegistry(t *testing.T) {
	etcd := testkit.StartEtcd(t)
	metrics := prometheus.NewPedanticRegistry()
	for app, uses := range map[string]int64{"blog": 1, "shop": 2} {
		etcd.Put("/jd/rules/"+app, `[{"key":"*","interval":1,"threshold":9,"duration":9}]`)
		c, err := client.New(t.Context(), client.Config{App: app, Etcd: etcd.Client})
		testkit.Must(t, err)
		t.Cleanup(func() { _ = c.Close() })
		testkit.Eventually(t, "the rules are read", func() bool { return c.Stats().Rules == 1 })
		c.Use("k", uses, client.Other)
		metrics.MustRegister(NewCollector(c))
	}
	testkit.Must(t, testutil.GatherAndCompare(metrics, strings.NewReader(`
# HELP hotkey_client_uses_total Uses of keys that match a rule.
# TYPE hotkey_client_uses_total counter
hotkey_client_uses_total{app="blog"} 1
hotkey_client_uses_total{app="shop"} 2
`), "hotkey_client_uses_total"))
}
