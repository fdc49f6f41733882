package console

import (
	"log/slog"
	"sync"
	"testing"
	"time"

	"github.com/hotkey/hotkey/client"
	"github.com/hotkey/hotkey/internal/pace"
	"github.com/hotkey/hotkey/internal/testkit"
	"github.com/hotkey/hotkey/internal/top"
	"github.com/hotkey/hotkey/rules"
	"github.com/hotkey/hotkey/test/cluster"
	"github.com/hotkey/hotkey/worker"
)

// startLimitedShop runs a console, a worker, and a client that floods the keys until the test ends.
func startLimitedShop(t *testing.T, ruleText string, keys ...string) (*site, *client.Client) {
	list, err := rules.Parse([]byte(ruleText))
	testkit.Must(t, err)
	etcd := testkit.StartEtcd(t)
	etcd.Put("/jd/rules/shop", string(rules.Marshal(list)))
	s := startSite(t, etcd, Config{NoLogin: true})
	cluster.Start(t, etcd, worker.Config{})

	c, err := client.New(t.Context(), client.Config{App: "shop", Etcd: etcd.Client, Logger: slog.New(slog.DiscardHandler)})
	testkit.Must(t, err)
	var flooding sync.WaitGroup
	t.Cleanup(func() {
		flooding.Wait()
		c.Close()
	})
	testkit.Must(t, c.WaitReady(t.Context()))
	flooding.Go(func() {
		pace.Repeat(t.Context(), 50*time.Millisecond, func() {
			for range 20 {
				for _, key := range keys {
					c.Allow(key)
				}
			}
		})
	})
	return s, c
}

func TestKeysOverTheirLimitAreShownAndCanBeExempted(t *testing.T) {
	t.Parallel()
	const scraper, guesser = "ip:203.0.113.7", "login:<b>eve</b>"
	s, c := startLimitedShop(t, `
- {match: "ip:*", limit: 10/s}
- {match: "login:*", limit: 20/m, burst: 5, shadow: true, interval: 2s, threshold: 900, duration: 1m}
`, scraper, guesser)

	// Only the console finds text in the middle of a key.
	testkit.Eventually(t, "a search finds only the scraper over its limit", func() bool {
		list := fetch[top.List](s, "/apps/shop/top?search=113")
		if len(list.Limited) != 1 || list.LimitedCount != 1 {
			return false
		}
		k := list.Limited[0]
		return k.Key == scraper && k.LimitPerSecond == 10 && k.RefusedPerSecond > 0
	})

	b := openTab(t)
	b.open(s.URL() + "/apps/shop/rules")
	b.see("table", "20/m, burst 5, shadow")
	b.fill("[name=key]", scraper)
	b.press("Match")
	b.see("#match", "is limited to 10/s")
	b.checkPage("limited-rules")

	b.open(s.URL() + keyURL("shop", guesser))
	b.see("#limited", "nothing is refused")
	b.see("#figures", "20/m")
	b.checkPage("limited-key")

	b.open(s.URL() + keyURL("shop", scraper))
	b.see("#figures", "with a burst of 10")
	b.open(s.URL() + "/apps/shop?group=family")
	b.see("#ranking", "limit 10/s")

	b.open(s.URL() + "/apps/shop")
	b.see("#limited", scraper)
	b.see("#limited", guesser)
	b.see("#ranking", "limit 10/s")
	b.checkPage("limited-app")

	b.pressInPlace(`#limited [data-row="`+scraper+`"]`, "Ignore")
	testkit.Eventually(t, "the scraper is exempt", func() bool {
		moreThanItsBurst, _ := c.AllowN(scraper, 1000)
		return moreThanItsBurst
	})
}
