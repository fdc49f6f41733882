package console

import (
	"net/http"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/hotkey/hotkey/internal/registry"
	"github.com/hotkey/hotkey/internal/testkit"
	"github.com/hotkey/hotkey/test/cluster"
	"github.com/hotkey/hotkey/worker"
)

// loseAWorker leaves in etcd what a killed worker does, a lease that no one renews, and returns its name.
func loseAWorker(s *site) string {
	const name = "dead"
	key := registry.Workers.Key("default", name)
	testkit.Must(s.t, s.registry.Put(s.t.Context(), key, "127.0.0.1:1", 8*time.Second))
	return name
}

// refuseAClient gives shop a token, and has a client without it turned away until the console knows.
func refuseAClient(s *site) {
	s.t.Helper()
	testkit.Must(s.t, s.registry.SetToken(s.t.Context(), "shop", shopToken, false))
	testkit.Eventually(s.t, "the refusal is known", func() bool {
		for _, address := range s.mirror.Serving("shop") {
			if address != "127.0.0.1:1" {
				testkit.Dial(s.t, address, "shop").Hello("")
			}
		}
		return fetch[appSummary](s, "/apps/shop").Refused != nil
	})
}

func TestADeadWorkerIsLostAndAStoppedOneIsNot(t *testing.T) {
	t.Parallel()
	s, stopped := startShop(t)
	dead := loseAWorker(s)

	// By the time that one lease has run out, the other has been asked about, and renewed.
	isLost := func(w workerSummary) bool { return w.Name == dead && w.State == "lost" && !w.LostSince.IsZero() }
	testkit.Eventually(t, "the dead worker is lost", func() bool {
		return slices.ContainsFunc(fetch[[]workerSummary](s, "/workers"), isLost)
	})
	stopped.Stop()
	testkit.Eventually(t, "only the dead worker is listed", func() bool {
		workers := fetch[[]workerSummary](s, "/workers")
		return len(workers) == 1 && isLost(workers[0])
	})

	s.etcd.Put(registry.Workers.Key("default", dead), "127.0.0.1:1")
	testkit.Eventually(t, "it is back", func() bool {
		workers := fetch[[]workerSummary](s, "/workers")
		return len(workers) == 1 && workers[0].State == "serving"
	})
}

func TestALostWorkerOfAnotherAppIsHidden(t *testing.T) {
	t.Parallel()
	s := startSite(t, startEtcd(t), Config{})
	root := s.setUp()
	s.api(root, "PUT /accounts/vi", `{"password":"`+password+`","views":["blog"]}`, http.StatusOK)
	testkit.Must(t, s.registry.Put(t.Context(), registry.Workers.Key("shop", "dead"), "127.0.0.1:1", 8*time.Second))

	testkit.Eventually(t, "the admin sees it", func() bool {
		return strings.Contains(s.api(root, "GET /workers", "", http.StatusOK), `"lost"`)
	})
	if reply := s.api(s.logIn("vi"), "GET /workers", "", http.StatusOK); strings.TrimSpace(reply) != "[]" {
		t.Errorf("a viewer of blog sees %s", reply)
	}
}

func TestClientsRefusedBeforeTheyNameTheirAppAreShown(t *testing.T) {
	t.Parallel()
	s := startSite(t, startEtcd(t), Config{NoLogin: true})
	cluster.Start(t, s.etcd, worker.Config{Allow: []netip.Prefix{netip.MustParsePrefix("10.0.0.0/8")}})

	testkit.Eventually(t, "the refusal is known", func() bool {
		for _, address := range s.mirror.Serving("shop") {
			testkit.Dial(t, address, "shop").Read()
		}
		return fetch[appSummary](s, "/apps/shop").State == "perhaps refused"
	})
	s.awaitPage("/", "add it with --allow")
	s.awaitPage("/apps/shop", "add it with --allow")
}
