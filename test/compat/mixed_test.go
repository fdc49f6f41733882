//go:build compat

package compat

import (
	"crypto/rand"
	"encoding/json"
	"fmt"
	"net/http"
	"strings"
	"testing"

	"github.com/hotkey/hotkey/internal/testkit"
	"github.com/hotkey/hotkey/proto"
	"github.com/hotkey/hotkey/test/internal/process"
)

// TestMixedVersions runs every scenario on every set of workers, once with the
// release's client acting and today's observing, and once the other way round.
// To cover a change to the protocol, add a scenario.
func TestMixedVersions(t *testing.T) {
	t.Parallel()
	eachRelease(t, runScenarios)
}

func runScenarios(t *testing.T, release version) {
	scenarios := map[string]func(*testing.T, *mix){
		"counts add up":           countsAddUp,
		"odd keys turn hot":       oddKeysTurnHot,
		"invalidate":              invalidateReachesTheOtherClient,
		"remove":                  removeReachesTheOtherClient,
		"late joiner":             aLateJoinerLearnsWhatIsHot,
		"tokens admit and refuse": tokensAdmitAndRefuse,
	}
	workerSets := map[string][]version{
		"release's worker": {release},
		"today's worker":   {today()},
		"both workers":     {release, today()},
	}
	clientPairs := []struct{ actor, observer version }{
		{actor: release, observer: today()},
		{actor: today(), observer: release},
	}

	for setName, versions := range workerSets {
		t.Run(setName, func(t *testing.T) {
			t.Parallel()
			etcd := testkit.StartEtcd(t)
			var workers []*process.Worker
			for _, v := range versions {
				workers = append(workers, startWorker(t, v, etcd.URL))
			}

			for name, scenario := range scenarios {
				for _, pair := range clientPairs {
					m := &mix{
						etcd:     etcd,
						workers:  workers,
						app:      name + " from " + pair.actor.name,
						actor:    pair.actor,
						observer: pair.observer,
					}
					t.Run(m.app, func(t *testing.T) {
						m.setRules(t)
						scenario(t, m)
					})
				}
			}
		})
	}
}

// A mix is what a scenario runs on: shared workers, an app of its own, and two versions of the client.
type mix struct {
	etcd     *testkit.Etcd
	workers  []*process.Worker
	app      string
	actor    version
	observer version
}

func (m *mix) setRules(t *testing.T) {
	t.Helper()
	m.etcd.Put("/jd/rules/"+m.app, rulesJSON("mixed"))
	for _, w := range m.workers {
		awaitRules(t, w, m.app)
	}
}

func (m *mix) startClients(t *testing.T) (actor, observer *client) {
	t.Helper()
	actor = startClient(t, m.actor, m.etcd.URL, m.app)
	observer = startClient(t, m.observer, m.etcd.URL, m.app)
	return actor, observer
}

// manyKeys returns enough keys for every worker to have some.
func manyKeys() []string {
	keys := make([]string, 20)
	for i := range keys {
		keys[i] = fmt.Sprint("k", i)
	}
	return keys
}

// markHot makes keys hot through the first client, and waits until both know.
func markHot(actor, observer *client, keys ...string) {
	actor.t.Helper()
	actor.use(threshold, keys...)
	actor.awaitHot(keys...)
	observer.awaitHot(keys...)
}

// Neither client reaches the threshold alone, so both must send each key to the same worker.
func countsAddUp(t *testing.T, m *mix) {
	actor, observer := m.startClients(t)
	keys := manyKeys()
	actor.use(4, keys...)
	observer.use(threshold-4, keys...)
	actor.awaitHot(keys...)
	observer.awaitHot(keys...)

	total := 0
	for _, w := range m.workers {
		_, listing := testkit.Get(t, hotKeysURL(w, m.app))
		var hot []struct {
			Key   string
			Count int
		}
		testkit.Must(t, json.Unmarshal([]byte(listing), &hot))
		if len(hot) == 0 {
			t.Errorf("worker %s got none of the keys", w.Address)
		}
		for _, k := range hot {
			if k.Count != threshold {
				t.Errorf("%s was counted %d times, want %d", k.Key, k.Count, threshold)
			}
		}
		total += len(hot)
	}
	if total != len(keys) {
		t.Errorf("the workers list %d hot keys, want %d", total, len(keys))
	}
}

// Both clients must escape and shard a key in the same way.
func oddKeysTurnHot(t *testing.T, m *mix) {
	actor, observer := m.startClients(t)
	keys := []string{"k 商品 🔥", "k" + proto.Delimiter, "k\x00\n%41\\", "k" + strings.Repeat("long", 500)}
	actor.use(1, keys...)
	observer.use(threshold-1, keys...)
	actor.awaitHot(keys...)
	observer.awaitHot(keys...)
}

func invalidateReachesTheOtherClient(t *testing.T, m *mix) {
	actor, observer := m.startClients(t)
	keys := manyKeys()
	markHot(actor, observer, keys...)
	requireInvalidations(t, actor, observer, keys...)
}

// requireInvalidations checks that observer caches each hot key, and drops its value when actor says so.
func requireInvalidations(t *testing.T, actor, observer *client, keys ...string) {
	t.Helper()
	for _, key := range keys {
		observer.get(key, "old")
		if got := observer.get(key, "new"); got != "old" {
			t.Fatalf("%s is hot, but its value was not cached: got %q", key, got)
		}

		actor.do("invalidate", key)
		testkit.Eventually(t, "the new value of "+key+" is read", func() bool {
			return observer.get(key, "new") == "new"
		})
		if !observer.isHot(key) {
			t.Errorf("the invalidation cooled %s", key)
		}
	}
}

func removeReachesTheOtherClient(t *testing.T, m *mix) {
	actor, observer := m.startClients(t)
	keys := manyKeys()
	markHot(actor, observer, keys...)

	kept := keys[0]
	removed := keys[1:]
	for _, key := range removed {
		actor.do("remove", key)
	}
	observer.awaitCold(removed...)
	if !observer.isHot(kept) {
		t.Errorf("%s cooled, although it was not removed", kept)
	}
}

func aLateJoinerLearnsWhatIsHot(t *testing.T, m *mix) {
	actor := startClient(t, m.actor, m.etcd.URL, m.app)
	keys := manyKeys()
	actor.use(threshold, keys...)
	actor.awaitHot(keys...)

	late := startClient(t, m.observer, m.etcd.URL, m.app)
	late.awaitHot(keys...)
}

func tokensAdmitAndRefuse(t *testing.T, m *mix) {
	// As docs/security.md advises, a client has the token before the app needs it.
	token := rand.Text()
	actor := startClient(t, m.actor, m.etcd.URL, m.app, "-token", token)
	process.Run(t, m.actor.hotkey(), "token", "set", m.app, "--token-file", process.File(t, token), "--etcd", m.etcd.URL)
	for _, w := range m.workers {
		testkit.Eventually(t, "the worker asks for the token", func() bool {
			status, _ := testkit.Get(t, hotKeysURL(w, m.app))
			return status == http.StatusUnauthorized
		})
	}

	observer := startClient(t, m.observer, m.etcd.URL, m.app, "-token", token)
	markHot(actor, observer, manyKeys()...)

	launchClient(t, m.observer, m.etcd.URL, m.app, "-token", "wrong").awaitRefusal()
}

// Only a client and workers with lease IDs that name a worker can tell that no
// invalidation was missed in a restart. Every other mix must drop its values.
func TestAWorkerRestartsUnderMixedClients(t *testing.T) {
	t.Parallel()
	eachRelease(t, func(t *testing.T, release version) {
		for _, from := range []version{release, today()} {
			for _, to := range []version{release, today()} {
				t.Run(from.name+" to "+to.name, func(t *testing.T) {
					t.Parallel()
					restartWorker(t, release, from, to)
				})
			}
		}
	})
}

// restartWorker replaces a worker under a client of the release and one of today.
func restartWorker(t *testing.T, release, from, to version) {
	etcd := testkit.StartEtcd(t)
	etcd.Put("/jd/rules/shop", rulesJSON("restart"))
	w := startWorker(t, from, etcd.URL)
	releaseClient := startClient(t, release, etcd.URL, "shop")
	todayClient := startClient(t, today(), etcd.URL, "shop")
	clients := []*client{releaseClient, todayClient}

	const key = "k-held"
	markHot(releaseClient, todayClient, key)
	for _, c := range clients {
		c.get(key, "before")
	}

	w.Stop()
	startWorker(t, to, etcd.URL, "--listen", w.Address)
	for _, c := range clients {
		testkit.Eventually(t, c.name+" has connected again", func() bool {
			_, err := c.try("ready")
			return err == nil
		})
	}

	// By the time that these have arrived, each client has acted on the restart.
	markHot(releaseClient, todayClient, "k-forth", "k-back")
	requireInvalidations(t, releaseClient, todayClient, "k-forth")
	requireInvalidations(t, todayClient, releaseClient, "k-back")

	for _, c := range clients {
		want := "after"
		if c.version.has(etcdValues2) && from.has(etcdValues2) && to.has(etcdValues2) {
			want = "before"
		}
		if !c.isHot(key) {
			t.Errorf("the restart cooled the key on %s", c.name)
		}
		if got := c.get(key, "after"); got != want {
			t.Errorf("%s read the value from %s the restart, want the one from %s", c.name, got, want)
		}
	}
}
