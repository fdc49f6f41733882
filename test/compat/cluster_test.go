//go:build compat

package compat

import (
	"fmt"
	"strings"
	"testing"

	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/hotkey/hotkey/internal/testkit"
	"github.com/hotkey/hotkey/test/internal/process"
)

// A rule may have a field that a release does not know, and that must stop none of its parts.
func TestAMixedClusterWithARelaxedRule(t *testing.T) {
	t.Parallel()
	eachRelease(t, func(t *testing.T, release version) {
		for _, console := range []version{release, today()} {
			t.Run(console.name+"'s console", func(t *testing.T) {
				t.Parallel()
				runMixedCluster(t, release, console)
			})
		}
	})
}

// runMixedCluster runs a worker, a client and a proxy of both the release and today, and one console.
func runMixedCluster(t *testing.T, release, console version) {
	etcd := testkit.StartEtcd(t)
	relaxed := strings.Replace(rulesJSON("mixed"), "}", `,"relaxed":true}`, 1)
	process.Run(t, today().hotkey(), "rules", "set", "shop", process.File(t, relaxed), "--etcd", etcd.URL)

	d := startConsole(t, console, etcd.URL, t.TempDir())
	d.setUp()
	for _, v := range []version{release, today()} {
		w := startWorker(t, v, etcd.URL)
		awaitRules(t, w, "shop")
		if faults := w.Metric("hotkey_rule_faults"); faults > 0 {
			t.Errorf("%s's worker finds %v faults in the rules", v.name, faults)
		}
		testkit.Eventually(t, v.name+"'s worker feeds the console", func() bool {
			return w.Metric("hotkey_feed_connected") > 0
		})
	}

	releaseClient := startClient(t, release, etcd.URL, "shop")
	todayClient := startClient(t, today(), etcd.URL, "shop")
	keys := manyKeys()
	markHot(releaseClient, todayClient, keys...)
	requireInvalidations(t, releaseClient, todayClient, keys[0])
	requireInvalidations(t, todayClient, releaseClient, keys[1])

	d.awaitAnswer("/apps/shop/rules", `"faults":[]`)
	for _, key := range keys {
		d.awaitAnswer("/history", fmt.Sprintf("%q", key))
	}
	if release.has(ranking) {
		requireRanking(d, releaseClient, keys)
	}

	// A command refuses to pin a key unless it finds a rule for it.
	d.operate("keys", "pin", "shop", pinnedKey)
	releaseClient.awaitHot(pinnedKey)
	todayClient.awaitHot(pinnedKey)

	if release.has(redisProxy) {
		for _, v := range []version{release, today()} {
			t.Run(v.name+"'s proxy", func(t *testing.T) {
				server := testkit.StartRedis(t)
				requireCaching(t, startProxy(t, v, etcd.URL, server.URL()), server)
			})
		}
	}

	if stored := etcd.List("/jd/rules/")["/jd/rules/shop"]; !strings.Contains(stored, `"relaxed":true`) {
		t.Errorf("the stored rules are not relaxed: %s", stored)
	}
}

// requireRanking checks that d's console and command rank the keys that c uses, whichever worker has them.
func requireRanking(d *deployment, c *client, keys []string) {
	d.t.Helper()
	for source, rank := range map[string]func() string{
		"console": func() string { return d.get("/apps/shop/top") },
		"command": func() string { return d.operate("top", "shop", "--once", "--json") },
	} {
		testkit.Eventually(d.t, d.version.name+"'s "+source+" ranks every key", func() bool {
			c.use(1, keys...)
			return strings.Count(rank(), `"measured_seconds"`) == len(keys)
		})
	}
}

// A restart of etcd renews every lease, so readers end a pin themselves, at the time in its lease's ID.
func TestAPinEndsOnTimeInAnotherVersion(t *testing.T) {
	t.Parallel()
	eachRelease(t, func(t *testing.T, release version) {
		for _, pair := range []struct{ writer, reader version }{{release, today()}, {today(), release}} {
			t.Run("from "+pair.writer.name, func(t *testing.T) {
				t.Parallel()
				pinEndsOnTime(t, pair.writer, pair.reader)
			})
		}
	}, etcdValues2)
}

func pinEndsOnTime(t *testing.T, writer, reader version) {
	etcd := testkit.StartEtcd(t)
	etcd.Put("/jd/rules/shop", rulesJSON("pinned"))
	startWorker(t, reader, etcd.URL)
	c := startClient(t, reader, etcd.URL, "shop")
	process.Run(t, writer.hotkey(), "keys", "pin", "shop", timedKey, "--for", "5s", "--etcd", etcd.URL)

	stored, err := etcd.Client.Get(t.Context(), "/jd/hotkeys/shop/"+timedKey)
	testkit.Must(t, err)
	if len(stored.Kvs) == 0 {
		t.Fatal("the pin is not in etcd")
	}
	_, err = etcd.Client.KeepAlive(t.Context(), clientv3.LeaseID(stored.Kvs[0].Lease))
	testkit.Must(t, err)

	c.awaitHot(timedKey)
	c.awaitCold(timedKey)
}
