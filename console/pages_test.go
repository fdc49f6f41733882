package console

import (
	"fmt"
	"net/http"
	"net/url"
	"strings"
	"testing"
	"time"

	"github.com/hotkey/hotkey/console/internal/actions"
	"github.com/hotkey/hotkey/internal/registry"
	"github.com/hotkey/hotkey/internal/testkit"
	"github.com/hotkey/hotkey/proto"
)

func TestAPinWithoutARuleIsShownAsIdle(t *testing.T) {
	t.Parallel()
	s, _ := startShop(t)
	s.api("", "POST /apps/shop/keys/pin", `{"key":"sku__1"}`, http.StatusOK)
	s.awaitPage("/apps/shop/hot", ">pinned<")
	s.awaitPage("/apps/shop/key?key=sku__1", ">pinned<")

	s.etcd.Put("/jd/rules/shop", "[]")
	s.awaitPage("/apps/shop/hot", ">idle pin<")
	s.awaitPage("/apps/shop/key?key=sku__1", "but not hot until a rule matches it")
}

func TestRatesAreLowerBoundsJustAfterAWorkerIsLost(t *testing.T) {
	t.Parallel()
	s, _ := startShop(t)
	s.etcd.Put("/jd/workers/blog/own", "127.0.0.1:1")
	startTraffic(s, map[string]int{"sku__1": 50})
	s.awaitRanking("", "sku__1")

	// The loss lies ahead, so that it is still recent however slow the machine is.
	dead := registry.Entry{Kind: registry.Workers, Scope: registry.DefaultGroup, Name: "dead", Value: "dead:1", Lease: 1}
	s.lost.Note(dead, time.Now())
	s.lost.SetLeaseEnd(dead.Lease, time.Now())
	dead.Deleted = true
	s.lost.Note(dead, time.Now().Add(time.Hour))

	list := s.awaitRanking("", "sku__1")
	if !list.UsesLost || !list.LowerBound || !list.Keys[0].LowerBound {
		t.Errorf("the list is %+v", list)
	}
	s.awaitPage("/apps/shop", "so the rates are lower bounds")
	if s.lostWorkerLately("blog", time.Now()) {
		t.Error("the loss counts for an app with workers of its own")
	}
	if s.lostWorkerLately("shop", time.Now().Add(time.Hour+lossLasts)) {
		t.Error("the loss counts for longer than it is part of a rate")
	}
}

func TestAKeyInAQueryMayBeRawOrEscaped(t *testing.T) {
	t.Parallel()
	s := startSite(t, startEtcd(t), Config{NoLogin: true})
	wire := proto.EscapeKey("sku__\xff")
	s.api("", "POST /apps/shop/keys/pin", `{"key":"`+wire+`"}`, http.StatusOK)

	for _, key := range []string{"sku__%FF", url.QueryEscape(wire)} {
		if log := fetch[actions.List](s, "/apps/shop/log?key="+key); len(log.Actions) != 1 {
			t.Errorf("the log of %s is %+v", key, log)
		}
		for _, route := range []string{"shop/key", "shop/rules/match", "new/rules/suggest"} {
			if got := fetch[struct{ Key string }](s, "/apps/"+route+"?key="+key).Key; got != wire {
				t.Errorf("%s takes %s for %q", route, key, got)
			}
		}
	}
}

func TestAnEmptyRankingSaysWhy(t *testing.T) {
	t.Parallel()
	s, w := startShop(t)
	s.awaitPage("/apps/shop", "No client is connected")
	w.Join("blog")
	s.awaitPage("/apps/blog", "Java and older Go clients report only keys with a rule")

	s.etcd.Put("/jd/workers/default/silent", "127.0.0.1:1")
	s.awaitPage("/apps/shop/key?key=sku__1", "Its uses are unknown")
}

func TestAKeyThatEndsWithAStarHasItsOwnDetections(t *testing.T) {
	t.Parallel()
	s := startSite(t, startEtcd(t), Config{NoLogin: true})
	s.feedKeys("shop", time.Now().Add(-time.Second), "sku__*")
	for i := range keyListLimit {
		s.feedKeys("shop", time.Now(), fmt.Sprint("sku__", i))
	}
	s.awaitHistory("", keyListLimit+1)

	got := fetch[keyDetail](s, "/apps/shop/key?key=sku__*").Detections
	if len(got) != 1 || got[0].Key != "sku__*" {
		t.Errorf("the detections are %+v", got)
	}
}

func TestOddKeysReachTheirPagesInChromium(t *testing.T) {
	t.Parallel()
	b := openTab(t)
	s, _ := startShop(t)
	keys := []string{
		`sku__<b>"&amp; a/../b?c=%41+#d `,
		"sku__\xff\x00\r\n",
		"sku__" + strings.Repeat("\xfe", 800),
		"sku__" + strings.Repeat("x", proto.MaxKey-5),
	}
	rates := map[string]int{}
	for _, key := range keys {
		rates[key] = 50
	}
	startTraffic(s, rates)

	b.open(s.URL() + "/apps/shop?sort=key")
	testkit.Eventually(t, "all keys are ranked", func() bool { return len(b.rankedKeys()) == len(keys) })
	links := evaluate[[]string](b, `[...document.querySelectorAll("#ranking tbody th a")].map(a => a.href)`)
	for _, link := range links {
		b.open(link)
		b.see("#senders", "web-1")
		b.press("Pin")
		b.see("#figures", "pinned")
		b.see("#log", "pin until")
	}

	pins := s.etcd.List("/jd/hotkeys/")
	for _, key := range keys {
		if _, pinned := pins["/jd/hotkeys/shop/"+key]; !pinned {
			t.Errorf("%.40q was changed on its way through the pages", key)
		}
	}
}
