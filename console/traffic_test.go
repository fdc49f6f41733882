package console

import (
	"fmt"
	"net/http"
	"slices"
	"testing"

	"github.com/hotkey/hotkey/internal/registry"
	"github.com/hotkey/hotkey/internal/testkit"
	"github.com/hotkey/hotkey/test/cluster"
	"github.com/hotkey/hotkey/worker"
)

func TestAnAppWithoutRulesHasItsTraffic(t *testing.T) {
	t.Parallel()
	s := startSite(t, testkit.StartEtcd(t), Config{NoLogin: true})
	cluster.Start(t, s.etcd, worker.Config{})
	startTraffic(s, map[string]int{"user:1:profile": 900, "user:2:profile": 300, "home": 100})

	testkit.Eventually(t, "the traffic is recorded", func() bool {
		points := fetch[trafficHistory](s, "/apps/shop/traffic").Points
		return len(points) > 0 && points[len(points)-1].Uses > 0
	})
	if hour := fetch[trafficHistory](s, "/apps/shop/traffic?hours=1"); hour.StepSeconds != 60 || hour.Points[0].Writes != nil {
		t.Errorf("the last hour is %+v", hour)
	}
	s.api("", "GET /apps/shop/traffic?hours=0", "", http.StatusBadRequest)
	s.awaitPage("/apps/shop", `<span class="of-bars">uses</span>`)
	s.awaitPage("/apps/shop?by=writes", "No writes are measured")

	testkit.Eventually(t, "only the total has the keys without a rule", func() bool {
		app := fetch[appSummary](s, "/apps/shop")
		return app.TotalUsesPerSecond > 0 && app.UsesPerSecond == 0
	})
	s.awaitRanking("?match=user:*", "user:1:profile", "user:2:profile")
	s.awaitRanking("") // The API still lists only keys with a rule, unless it is asked for more.
	s.awaitPage("/apps/shop?group=family&search=prof", ">user:*:profile<")
}

func TestOnlySoManyAppsWithoutRulesAreRecorded(t *testing.T) {
	apps := []registry.App{
		{AppStatus: registry.AppStatus{Name: "idle, with rules"}, Rules: 1},
		{AppStatus: registry.AppStatus{Name: "gone", TotalUsesPerSecond: 1e6}},
	}
	for i := range maxRecordedWithoutRules + 1 {
		status := registry.AppStatus{Name: fmt.Sprint(i), Clients: 1, TotalUsesPerSecond: float64(i)}
		apps = append(apps, registry.App{AppStatus: status})
	}

	got := appsToRecord(apps)
	hasLeftOut := slices.Contains(got, "0") || slices.Contains(got, "gone")
	if len(got) != maxRecordedWithoutRules+1 || hasLeftOut {
		t.Errorf("the recorded apps are %q", got)
	}
}
