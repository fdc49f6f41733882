package console

import (
	"cmp"
	"encoding/csv"
	"fmt"
	"log/slog"
	"maps"
	"net/http"
	"net/netip"
	"net/url"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/hotkey/hotkey/client"
	"github.com/hotkey/hotkey/console/internal/store"
	"github.com/hotkey/hotkey/internal/registry"
	"github.com/hotkey/hotkey/internal/testkit"
	"github.com/hotkey/hotkey/test/cluster"
	"github.com/hotkey/hotkey/worker"
)

func TestFromAClientToThePagesAndBack(t *testing.T) {
	t.Parallel()
	s := startSite(t, startEtcd(t), Config{NoLogin: true})
	cluster.Start(t, s.etcd, worker.Config{})
	c, err := client.New(t.Context(), client.Config{App: "shop", Etcd: s.etcd.Client, Logger: slog.New(slog.DiscardHandler)})
	testkit.Must(t, err)
	defer c.Close()
	cache, err := client.NewCache(c, client.CacheConfig[int]{})
	testkit.Must(t, cmp.Or(err, c.WaitReady(t.Context())))

	c.Use("sku__\xff", 3, client.RequestPath)
	d := s.awaitHistory("?app=shop", 1).Detections[0]
	if hot := fetch[keyList](s, "/apps/shop/keys").Hot; d.Rule != "sku__" || d.Type != "REQUEST_PATH" || d.Count != 3 || len(hot) != 1 || hot[0].Key != d.Key {
		t.Errorf("history has %+v, and hot are %+v", d, hot)
	}
	c.IsHot("sku__\xff")
	cache.Set("sku__\xff", 1)
	s.api("", "POST /apps/shop/keys/invalidate", `{"key":"`+d.Key+`"}`, http.StatusOK)
	testkit.Eventually(t, "the value is dropped", func() bool { _, found := cache.Lookup("sku__\xff"); return !found })

	s.api("", "POST /apps/shop/keys/pin", `{"key":"sku__2"}`, http.StatusOK)
	s.api("", "POST /apps/shop/keys/ignore", `{"key":"sku__3"}`, http.StatusOK)
	if keys := fetch[keyList](s, "/apps/shop/keys"); !slices.Equal(keys.Pinned, []string{"sku__2"}) || !slices.Equal(keys.Ignored, []string{"sku__3"}) {
		t.Errorf("got %+v", keys)
	}
	testkit.Eventually(t, "the pin is in force", func() bool { return c.Peek("sku__2") })
	s.api("", "POST /apps/shop/keys/unpin", `{"key":"sku__2"}`, http.StatusOK)
	s.api("", "POST /apps/cart/keys/pin", `{"key":"sku__2"}`, http.StatusBadRequest)
	s.api("", "POST /apps/shop/keys/pin", `{"kye":"sku__2"}`, http.StatusBadRequest)
	testkit.Must(t, c.Remove(t.Context(), "sku__\xff"))
	testkit.Eventually(t, "nothing is hot", func() bool { return !c.Peek("sku__2") && fetch[keyList](s, "/apps/shop/keys").HotTotal == 0 })

	testkit.Within(t, 30*time.Second, "a quiet app's hit counts arrive", func() bool {
		var sum store.Point
		for _, p := range fetch[activity](s, "/apps/shop/activity").Points {
			sum.Detections, sum.HotUses, sum.Uses = sum.Detections+p.Detections, sum.HotUses+p.HotUses, sum.Uses+p.Uses
		}
		return sum == store.Point{Detections: 1, HotUses: 1, Uses: 4}
	})
	if app, workers := fetch[registry.App](s, "/apps/shop"), fetch[[]registry.WorkerStatus](s, "/workers"); app.Clients < 1 || app.Rules != 2 || len(workers) != 1 || !workers[0].Registered {
		t.Errorf("got %+v and %+v", app, workers)
	}
}

func TestHistory(t *testing.T) {
	t.Parallel()
	s, now := startSite(t, startEtcd(t), Config{NoLogin: true}), time.Now()
	s.feedKeys("shop", now.Add(-3*time.Hour), "sku__1", "sku__12", "user__1")
	s.feedKeys("blog", now.Add(-2*time.Hour), "sku__1")
	s.feedKeys("shop", now.Add(-time.Hour), "sku__1", "100%_' OR 1=1 --")
	s.feedKeys("no rules", now, "sku__1")
	all := s.awaitHistory("", 6).Detections
	ago := func(d time.Duration) string { return url.QueryEscape(now.Add(-d).Format(time.RFC3339)) }
	for query, want := range map[string]int{
		"?app=shop": 5, "?app=none": 0, "?rule=sku__": 4, "?app=shop&rule=*": 2, "?key=sku__1": 3, "?key=sku__1*&app=shop": 3,
		"?key=%25*": 0, "?key=100%25_'+OR+1%3D1+--": 1, "?from=" + ago(150*time.Minute) + "&to=" + ago(90*time.Minute): 1,
	} {
		s.awaitHistory(query, want)
	}
	first := s.awaitHistory("?limit=4", 4)
	second := s.awaitHistory(fmt.Sprint("?limit=4&before=", first.Next), 2)
	if !slices.Equal(slices.Concat(first.Detections, second.Detections), all) || second.Next != 0 || !all[0].Time.After(all[5].Time) {
		t.Errorf("the pages are %+v and %+v", first, second)
	}
	top, shallow := fetch[store.Ranking](s, "/history/top"), fetch[store.Ranking](s, "/history/top?depth=3")
	if k := top.Keys[0]; k.App != "shop" || k.Key != "sku__1" || k.Detections != 2 || !top.Since.IsZero() || !shallow.Since.Equal(all[2].Time) {
		t.Errorf("got %+v and %+v", top, shallow)
	}
	s.api("", "GET /history?from=yesterday", "", http.StatusBadRequest)
}

func TestExportCannotCarryAFormula(t *testing.T) {
	t.Parallel()
	s := startSite(t, startEtcd(t), Config{NoLogin: true})
	want := map[string]string{
		"=1+1": "'=1+1", "+1": "'+1", "-1": "'-1", "@SUM(A1)": "'@SUM(A1)", "\t=1": `"\t=1"`, "\u00a0=1": `"\u00a0=1"`, "a;=1": "a;'=1",
		"007": "'007", "1/2": "'1/2", "商品,\"1\"": "商品,\"1\"", "a\r\n=1": `"a\r\n=1"`,
	}
	s.feedKeys("shop", time.Now(), slices.Collect(maps.Keys(want))...)
	s.awaitHistory("", len(want))
	text, marked := strings.CutPrefix(s.api("", "GET /history.csv", "", http.StatusOK), "\uFEFF")
	rows, err := csv.NewReader(strings.NewReader(text)).ReadAll()
	if err != nil || !marked || strings.Count(text, "\r\n") != len(want)+1 {
		t.Fatalf("got %q, %v", text, err)
	}
	for key, cell := range want {
		if !slices.ContainsFunc(rows, func(row []string) bool { return row[3] == cell }) {
			t.Errorf("%q is not exported as %s in\n%s", key, cell, text)
		}
	}
}

func TestRulesAndTheirChangeLog(t *testing.T) {
	t.Parallel()
	config := Config{NoLogin: true, DataDir: t.TempDir()}
	s := startSite(t, startEtcd(t), config)
	original := fetch[storedRules](s, "/apps/shop/rules")
	put := func(revision int64, threshold string, want int) string {
		return s.api("", "PUT /apps/shop/rules", fmt.Sprintf(`{"revision":%d,"rules":[{"key":"a","interval":1,"threshold":%s,"duration":3}]}`, revision, threshold), want)
	}
	if fault := put(original.Revision, "0", http.StatusBadRequest); !strings.Contains(fault, "threshold is") {
		t.Errorf("got %s", fault)
	}
	s.api("", "PUT /apps/shop/rules", `{"rules":[]}`, http.StatusBadRequest)
	saved := decode[review](t, put(original.Revision, "5", http.StatusOK))
	put(original.Revision, "6", http.StatusConflict)
	if m := fetch[match](s, "/apps/shop/rules/match?key=a"); len(saved.Warnings) != 1 || len(saved.Diff) != 3 || m.Rule.Threshold != 5 {
		t.Errorf("saved %+v, and matched %+v", saved, m)
	}
	s.etcd.Put("/jd/rules/shop", "[broken")
	testkit.Eventually(t, "the fault shows", func() bool { return len(fetch[storedRules](s, "/apps/shop/rules").Faults) == 1 })

	s.stop()
	s.etcd.Delete("/jd/rules/shop")
	s = startSite(t, s.etcd, config)
	log := fetch[[]ruleChange](s, "/apps/shop/rules/changes")
	if len(log) != 4 || log[0].Value != "" || log[1].Value != "[broken" || log[1].Author != "" || log[2].Author != "developer" {
		t.Fatalf("the log is %+v", log)
	}
	s.api("", "POST /apps/shop/rules/rollback", fmt.Sprintf(`{"id":%d,"revision":0}`, log[1].ID), http.StatusBadRequest)
	s.api("", "POST /apps/blog/rules/rollback", fmt.Sprintf(`{"id":%d,"revision":0}`, log[3].ID), http.StatusNotFound)
	s.api("", "POST /apps/shop/rules/rollback", fmt.Sprintf(`{"id":%d,"revision":0}`, log[3].ID), http.StatusOK)
	if got := s.etcd.List("/jd/rules/")["/jd/rules/shop"]; got != original.Text {
		t.Errorf("rolled back to %s", got)
	}
}

func TestARestartNeitherForgetsNorRepeats(t *testing.T) {
	t.Parallel()
	config, now := Config{NoLogin: true, DataDir: t.TempDir()}, time.Now()
	s := startSite(t, startEtcd(t), config)
	s.feedKeys("shop", now, "sku__1")
	// As a JD worker passes on the counts of a client in Beijing.
	stamp := now.Add(-2 * time.Minute).In(time.FixedZone("", 8*3600)).Format(time.DateTime)
	s.etcd.Put(fmt.Sprint("/jd/keyHitCount/shop/10.0.0.1-", now.UnixMilli()), `{"shop#**#sku__#**#`+stamp+`":"3-10"}`)
	testkit.Eventually(t, "both are stored", func() bool { return len(fetch[activity](s, "/apps/shop/activity").Points) == 2 })
	s.stop()
	s = startSite(t, s.etcd, config)
	want := store.Point{Rule: "sku__", Time: now.Add(-2 * time.Minute).Truncate(time.Minute).UTC(), HotUses: 3, Uses: 10}
	if got := fetch[activity](s, "/apps/shop/activity").Points[0]; got != want || fetch[keyList](s, "/apps/shop/keys").HotTotal != 1 {
		t.Errorf("got %+v, want %+v and a hot key", got, want)
	}
	s.etcd.Stop()
	testkit.Eventually(t, "pages work without etcd, and say so", func() bool {
		_, page := testkit.Get(t, s.URL()+"/apps/shop")
		return strings.Contains(page, "etcd has not answered") && strings.Contains(page, "sku__1")
	})
}

func TestFeedKeepsStrangersOut(t *testing.T) {
	t.Parallel()
	s := startSite(t, startEtcd(t), Config{NoLogin: true, Allow: []netip.Prefix{netip.MustParsePrefix("10.0.0.0/8")}})
	if e := testkit.Dial(t, s.address, "").Read(); e != nil {
		t.Errorf("got %v", e)
	}
}
