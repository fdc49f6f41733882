package console

import (
	"fmt"
	"log/slog"
	"net/http"
	"net/netip"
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
	c, err := client.New(t.Context(), client.Config{
		App:    "shop",
		Etcd:   s.etcd.Client,
		Logger: slog.New(slog.DiscardHandler),
	})
	testkit.Must(t, err)
	defer c.Close()
	cache, err := client.NewCache(c, client.CacheConfig[int]{})
	testkit.Must(t, err)
	testkit.Must(t, c.WaitReady(t.Context()))
	shopKeys := func() keyList { return fetch[keyList](s, "/apps/shop/keys") }

	// A key that is not UTF-8 turns hot.
	const key = "sku__\xff"
	c.Use(key, 3, client.RequestPath)
	d := s.awaitHistory("?app=shop", 1).Detections[0]
	if d.Rule != "sku__" || d.Type != "REQUEST_PATH" || d.Count != 3 {
		t.Errorf("history has %+v", d)
	}
	if hot := shopKeys().Hot; len(hot) != 1 || hot[0].Key != d.Key {
		t.Errorf("hot are %+v, want %q", hot, d.Key)
	}

	// It is used once while hot, and its value is invalidated.
	testkit.Eventually(t, "the client has the push", func() bool { return c.Peek(key) })
	c.IsHot(key)
	cache.Set(key, 1)
	s.api("", "POST /apps/shop/keys/invalidate", `{"key":"`+d.Key+`"}`, http.StatusOK)
	testkit.Eventually(t, "the value is dropped", func() bool {
		_, found := cache.Lookup(key)
		return !found
	})

	// This comes before the key is removed, as a client does not count the last uses of a removed key.
	testkit.Within(t, 30*time.Second, "a quiet app's hit counts arrive", func() bool {
		var sum store.Point
		for _, p := range fetch[activity](s, "/apps/shop/activity").Points {
			sum.Detections += p.Detections
			sum.HotUses += p.HotUses
			sum.Uses += p.Uses
		}
		return sum == store.Point{Detections: 1, HotUses: 1, Uses: 4}
	})

	s.api("", "POST /apps/shop/keys/pin", `{"key":"sku__2"}`, http.StatusOK)
	s.api("", "POST /apps/shop/keys/ignore", `{"key":"sku__3"}`, http.StatusOK)
	keys := shopKeys()
	if !slices.Equal(keys.Pinned, []string{"sku__2"}) || !slices.Equal(keys.Ignored, []string{"sku__3"}) {
		t.Errorf("got %+v", keys)
	}
	testkit.Eventually(t, "the pin is in force", func() bool { return c.Peek("sku__2") })

	s.api("", "POST /apps/shop/keys/unpin", `{"key":"sku__2"}`, http.StatusOK)
	s.api("", "POST /apps/cart/keys/pin", `{"key":"sku__2"}`, http.StatusBadRequest)
	s.api("", "POST /apps/shop/keys/pin", `{"kye":"sku__2"}`, http.StatusBadRequest)
	testkit.Must(t, c.Remove(t.Context(), key))
	testkit.Eventually(t, "nothing is hot", func() bool { return !c.Peek("sku__2") && shopKeys().HotTotal == 0 })

	if app := fetch[registry.App](s, "/apps/shop"); app.Clients < 1 || app.Rules != 2 {
		t.Errorf("the app is %+v", app)
	}
	if workers := fetch[[]registry.WorkerStatus](s, "/workers"); len(workers) != 1 || !workers[0].Registered {
		t.Errorf("the workers are %+v", workers)
	}
}

func TestARestartNeitherForgetsNorRepeats(t *testing.T) {
	t.Parallel()
	config := Config{NoLogin: true, DataDir: t.TempDir()}
	s := startSite(t, startEtcd(t), config)
	now := time.Now()
	s.feedKeys("shop", now, "sku__1")

	// These hit counts are as a JD worker passes them on from a client in Beijing.
	usedAt := now.Add(-2 * time.Minute)
	beijingTime := usedAt.In(time.FixedZone("", 8*3600)).Format(time.DateTime)
	batch := fmt.Sprint("/jd/keyHitCount/shop/10.0.0.1-", now.UnixMilli())
	s.etcd.Put(batch, `{"shop#**#sku__#**#`+beijingTime+`":"3-10"}`)
	testkit.Eventually(t, "both are stored", func() bool {
		return len(fetch[activity](s, "/apps/shop/activity").Points) == 2
	})

	s.stop()
	s = startSite(t, s.etcd, config)
	want := store.Point{Rule: "sku__", Time: usedAt.Truncate(time.Minute).UTC(), HotUses: 3, Uses: 10}
	if got := fetch[activity](s, "/apps/shop/activity").Points[0]; got != want {
		t.Errorf("got %+v, want %+v", got, want)
	}
	if total := fetch[keyList](s, "/apps/shop/keys").HotTotal; total != 1 {
		t.Errorf("%d keys are hot, want 1", total)
	}

	s.etcd.Stop()
	testkit.Eventually(t, "pages work without etcd, and say so", func() bool {
		_, page := testkit.Get(t, s.URL()+"/apps/shop/hot")
		return strings.Contains(page, "etcd has not answered") && strings.Contains(page, "sku__1")
	})
}

func TestFeedKeepsStrangersOut(t *testing.T) {
	t.Parallel()
	notLoopback := []netip.Prefix{netip.MustParsePrefix("10.0.0.0/8")}
	s := startSite(t, startEtcd(t), Config{NoLogin: true, Allow: notLoopback})
	if e := testkit.Dial(t, s.feedAddress, "").Read(); e != nil {
		t.Errorf("got %v", e)
	}
}
