package console

import (
	"context"
	"fmt"
	"log/slog"
	"net/http"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/hotkey/hotkey/client"
	"github.com/hotkey/hotkey/console/internal/store"
	"github.com/hotkey/hotkey/internal/pace"
	"github.com/hotkey/hotkey/internal/testkit"
	"github.com/hotkey/hotkey/internal/top"
	"github.com/hotkey/hotkey/test/cluster"
	"github.com/hotkey/hotkey/worker"
)

// shopToken counts only once a test has set it for the app.
const shopToken = "a token that is long enough"

// traffic is a real client of app shop, named web-1, that reads keys through its cache until the test ends.
type traffic struct {
	mu    sync.Mutex
	rates map[string]int // about so many uses a second
}

func startTraffic(s *site, rates map[string]int) *traffic {
	c, err := client.New(s.t.Context(), client.Config{
		App:      "shop",
		Instance: "web-1",
		Token:    shopToken,
		Etcd:     s.etcd.Client,
		Logger:   slog.New(slog.DiscardHandler),
	})
	testkit.Must(s.t, err)
	cache, err := client.NewCache(c, client.CacheConfig[int]{})
	testkit.Must(s.t, err)
	testkit.Must(s.t, c.WaitReady(s.t.Context()))

	tr := &traffic{rates: rates}
	var running sync.WaitGroup
	running.Go(func() {
		// Tenths that a busy machine has missed are made up for, so that the rates hold.
		const tenth = 100 * time.Millisecond
		due := time.Now()
		pace.Repeat(s.t.Context(), tenth, func() {
			for ; time.Now().After(due) && s.t.Context().Err() == nil; due = due.Add(tenth) {
				tr.useForATenth(s.t.Context(), cache)
			}
		})
	})
	s.t.Cleanup(func() {
		running.Wait()
		c.Close()
	})
	return tr
}

func (tr *traffic) useForATenth(ctx context.Context, cache *client.Cache[int]) {
	tr.mu.Lock()
	defer tr.mu.Unlock()
	for key, rate := range tr.rates {
		for range rate / 10 {
			_, _ = cache.Get(ctx, key, func(context.Context, string) (int, error) { return 1, nil })
		}
	}
}

func (tr *traffic) set(key string, rate int) {
	tr.mu.Lock()
	defer tr.mu.Unlock()
	tr.rates[key] = rate
}

// startShop runs a console and a worker. In app shop, keys that start with sku__ turn hot at 100 uses a second.
func startShop(t *testing.T) (*site, *cluster.Worker) {
	etcd := testkit.StartEtcd(t)
	etcd.Put("/jd/rules/shop", "["+cluster.Rule("sku__", 2, 200, 600)+"]")
	s := startSite(t, etcd, Config{NoLogin: true})
	return s, cluster.Start(t, etcd, worker.Config{})
}

func (s *site) awaitRanking(query string, want ...string) top.List {
	s.t.Helper()
	var list top.List
	testkit.Eventually(s.t, fmt.Sprintf("top%s has %q", query, want), func() bool {
		list = fetch[top.List](s, "/apps/shop/top"+query)
		return slices.EqualFunc(list.Keys, want, func(k top.Key, key string) bool { return k.Key == key })
	})
	return list
}

func TestTheRankingIsSortedAndSearched(t *testing.T) {
	t.Parallel()
	s, _ := startShop(t)
	startTraffic(s, map[string]int{"sku__b": 5000, "sku__c7": 500, "sku__a7": 30, "user:42": 1500})

	list := s.awaitRanking("", "sku__b", "sku__c7", "sku__a7")
	if list.Partial || list.LowerBound {
		t.Errorf("the list is %+v", list)
	}
	s.awaitRanking("?sort=key", "sku__a7", "sku__b", "sku__c7")
	s.awaitRanking("?sort=threshold&reverse=1&limit=2", "sku__c7", "sku__b")
	s.awaitRanking("?search=7", "sku__c7", "sku__a7")
	s.awaitRanking("?search=sku__a&limit=1", "sku__a7")
	if k := s.awaitRanking("?all=1&limit=2", "sku__b", "user:42").Keys[1]; k.Rule != nil {
		t.Errorf("a key without a rule is %+v", k)
	}
	for _, query := range []string{"sort=heat", "limit=501", "all=perhaps", "by=size", "group=shard", "match=a[", "group=tag&search=a"} {
		s.api("", "GET /apps/shop/top?"+query, "", http.StatusBadRequest)
	}

	testkit.Eventually(t, "the overview has the app's rate", func() bool {
		app := fetch[[]appSummary](s, "/apps")[0]
		return app.State == "working" && app.UsesPerSecond > 0 && !app.LowerBound
	})
	testkit.Eventually(t, "a key has its sender, its minutes and its detections", func() bool {
		d := fetch[keyDetail](s, "/apps/shop/key?key=sku__b")
		isLive := len(d.Live.Keys) == 1 && len(d.Live.Keys[0].Senders) == 1 && d.Live.Keys[0].Senders[0].Name == "web-1"
		return isLive && d.Hot != nil && len(d.Minutes) > 0 && len(d.Detections) > 0
	})
	s.api("", "GET /apps/shop/key", "", http.StatusBadRequest)
}

func TestWhatIsNotMeasuredIsMarked(t *testing.T) {
	t.Parallel()
	s, w := startShop(t)
	java := w.Join("shop")
	java.Report(java.Key("sku__1", 400))
	s.awaitPage("/apps/shop", `data-label="Uses/s">≥`)
	s.awaitPage("/", `data-label="Uses/s">≥`)
	s.awaitPage("/apps/shop/key?key=sku__1", `<dd>≥`)

	// This worker has no feed, like one that cannot reach the console.
	s.etcd.Put("/jd/workers/default/silent", "127.0.0.1:1")
	s.awaitPage("/apps/shop", "These figures are partial")
	list := fetch[top.List](s, "/apps/shop/top")
	if !list.Partial || !slices.ContainsFunc(list.Missing, func(m top.Missing) bool { return m.Worker == "127.0.0.1:1" }) {
		t.Errorf("the list is %+v", list)
	}
}

// seedMinutes gives app shop a past hour that ends at end. In its middle, sku__40213 has a peak of 9,000 uses a second.
func seedMinutes(s *site, end time.Time) {
	for minute := range 59 {
		rate := 9000 / (1 + float64((minute-30)*(minute-30))/20)
		testkit.Must(s.t, s.store.PutTopMinutes(s.t.Context(), store.TopMinute{
			App:           "shop",
			Time:          end.Add(time.Duration(minute-60) * time.Minute),
			UsesPerSecond: rate + 1000,
			Keys: []store.TopKey{
				{Key: "sku__40213", Rate: store.Rate{UsesPerSecond: rate, Peak: rate * 1.25}},
				{Key: "sku__java", Rate: store.Rate{UsesPerSecond: 100, Peak: 100, LowerBound: true}},
			},
		}))
	}
}

func TestWhatWasBusiestYesterday(t *testing.T) {
	t.Parallel()
	s := startSite(t, startEtcd(t), Config{NoLogin: true})
	peak := time.Now().UTC().Add(-24 * time.Hour).Truncate(time.Minute)
	seedMinutes(s, peak.Add(30*time.Minute))

	inNewYork := peak.Add(20 * time.Second).In(time.FixedZone("", -5*3600)).Format(time.RFC3339)
	for _, at := range []string{inNewYork, peak.Format(minuteLayout)} {
		got := fetch[store.TopMinute](s, "/apps/shop/busiest?at="+at)
		if !got.Time.Equal(peak) || got.Keys[0].Key != "sku__40213" || got.Keys[0].UsesPerSecond != 9000 {
			t.Errorf("at %s: %+v", at, got)
		}
	}
	if minutes := fetch[keyDetail](s, "/apps/shop/key?key=sku__40213&hours=48").Minutes; len(minutes) != 59 {
		t.Errorf("the key has %d minutes", len(minutes))
	}

	s.api("", "GET /apps/shop/busiest?at=2020-01-01", "", http.StatusNotFound)
	s.api("", "GET /apps/shop/busiest?at=teatime", "", http.StatusBadRequest)
	s.awaitPage("/apps/shop/busiest?at=2020-01-01", "was not recorded")
}

func TestASuggestedRuleTakesNoKeyFromAnother(t *testing.T) {
	t.Parallel()
	etcd := testkit.StartEtcd(t)
	etcd.Put("/jd/rules/shop", "["+cluster.Rule("user:vip:", 2, 5, 60)+"]")
	s := startSite(t, etcd, Config{NoLogin: true})

	got := fetch[suggestion](s, "/apps/shop/rules/suggest?key=user:42&rate=730")
	if got.Rule.Key != "user:" || got.Rule.Threshold != 700 || len(got.Rules) != 2 || got.Rules[0] != got.Rule {
		t.Errorf("the suggestion is %+v", got)
	}
	s.api("", "GET /apps/shop/rules/suggest?key=user:vip:1", "", http.StatusConflict)
	s.api("", "GET /apps/shop/rules/suggest?key=a&rate=NaN", "", http.StatusBadRequest)
}

func (s *site) awaitPage(path, text string) {
	s.t.Helper()
	testkit.Eventually(s.t, fmt.Sprintf("%s shows %q", path, text), func() bool {
		_, page := testkit.Get(s.t, s.URL()+path)
		return strings.Contains(page, text)
	})
}
