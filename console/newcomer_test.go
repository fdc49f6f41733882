package console

import (
	"context"
	"fmt"
	"log/slog"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/chromedp/chromedp"
	"github.com/redis/go-redis/v9"

	"github.com/hotkey/hotkey/client"
	"github.com/hotkey/hotkey/internal/pace"
	"github.com/hotkey/hotkey/internal/testkit"
	"github.com/hotkey/hotkey/internal/top"
	"github.com/hotkey/hotkey/proxy"
	"github.com/hotkey/hotkey/test/cluster"
	"github.com/hotkey/hotkey/worker"
)

// startProxiedShop runs app shop, without rules, through a real proxy and Redis until the test ends.
func startProxiedShop(t *testing.T) (*site, *testkit.Redis) {
	server := testkit.StartRedis(t)
	s := startSite(t, testkit.StartEtcd(t), Config{NoLogin: true})
	cluster.Start(t, s.etcd, worker.Config{})
	p, err := proxy.New(proxy.Config{
		Client: client.Config{App: "shop", Etcd: s.etcd.Client, Logger: slog.New(slog.DiscardHandler)},
		Listen: "127.0.0.1:0",
		Redis:  server.URL(),
	})
	testkit.Must(t, err)

	var running sync.WaitGroup
	t.Cleanup(running.Wait)
	running.Go(func() { _ = p.Run(t.Context()) }) // A proxy that fails leaves the pages empty.
	running.Go(func() {
		shop := redis.NewClient(&redis.Options{Addr: p.Address()})
		defer func() { _ = shop.Close() }()
		round := 0
		pace.Repeat(t.Context(), 100*time.Millisecond, func() {
			sendShopRound(t.Context(), shop.Pipeline(), round)
			round++
		})
	})
	return s, server
}

// sendShopRound has a scraper, a large value, a counter, profiles that are read and carts that are mostly written.
func sendShopRound(ctx context.Context, commands redis.Pipeliner, round int) {
	// The profiles come first, as the proxy relays a read that follows a write in a pipeline.
	for i := range 20 {
		commands.Get(ctx, fmt.Sprintf("user:%d:profile", i%2))
	}
	commands.SetRange(ctx, "{front}:page", 50_000, "x")
	commands.Get(ctx, "{front}:page")
	for i := range 60 {
		commands.Get(ctx, fmt.Sprint("product:", 60*round+i))
	}
	for range 20 {
		commands.Decr(ctx, "stock:7")
	}
	for i := range 5 {
		cart := fmt.Sprintf("user:%d:cart", i%2)
		commands.HSet(ctx, cart, "item", round)
		commands.HSet(ctx, cart, "count", i)
		commands.HGetAll(ctx, cart)
	}
	_, _ = commands.Exec(ctx) // Most of the keys do not exist, which is an error here.
}

// startRuleOf clicks the link in a family's row, once that shows text.
func (b tab) startRuleOf(family, text string) {
	b.t.Helper()
	b.press("Traffic")
	b.press("Families")
	row := fmt.Sprintf(`#ranking [data-row="group %s"]`, family)
	b.see(row, text)
	b.focus(row+" a", "Start a rule")
	b.navigate(chromedp.KeyEvent("\r"))
}

func TestANewcomerFindsTheLoadAndCachesProfilesInChromium(t *testing.T) {
	t.Parallel()
	b := openTab(t)
	s, server := startProxiedShop(t)

	b.open(s.URL())
	b.see("#apps .banner", "has clients but no rules")
	testkit.Eventually(t, "the overview has the traffic", func() bool {
		return evaluate[bool](b, `parseInt(document.querySelector("#apps .rate").innerText) > 0`)
	})

	// The first screen names all three causes.
	b.press("shop")
	b.see("#notes", "This app has no rules")
	for _, text := range []string{"product:*", "no key repeats", "Most bytes: {front}:page", "Most written: stock:7"} {
		b.see("#leaders", text)
	}
	b.see("#traffic .legend", "reads")
	b.see("#traffic .legend", "writes")
	b.checkPage("newcomer")
	b.resize(390)
	if height := evaluate[int](b, `document.documentElement.scrollHeight`); height > 2200 {
		t.Errorf("on a phone the page is %d px tall", height)
	}
	b.resize(1240)

	b.press("Bytes")
	b.see("#ranking tbody tr", "{front}:page")
	b.press("Nodes")
	b.see("#ranking tbody tr", server.Address)
	b.press("Tags")
	b.press("front")
	b.see("#matched", "*{front}*")
	b.press("{front}:page")
	b.see("#figures", "49 KiB")
	b.checkPage("large")

	b.startRuleOf("product:*", "no key repeats")
	b.see("#futile", "Caching will not help")

	b.open(s.URL() + "/apps/shop/rules?match=user:*")
	b.see("#written", "user:*:cart")

	// A wider rule has both families already. It is too high for either.
	s.etcd.Put("/jd/rules/shop", "["+cluster.Rule("user:", 1, 1_000_000, 600)+"]")
	s.awaitShopRules()
	b.startRuleOf("user:*:cart", "mostly written")
	b.see("#text", "- match: \"user:*:cart\"\n  threshold: never")
	b.checkPage("never")
	b.press("Save")
	b.startRuleOf("user:*:profile", "/s")
	b.press("Save")
	b.see("table", "never hot")

	var families map[string]top.Group
	testkit.Eventually(t, "profiles are served from memory", func() bool {
		families = map[string]top.Group{}
		for _, g := range fetch[top.List](s, "/apps/shop/top?group=family").Groups {
			families[g.Name] = g
		}
		served := families["user:*:profile"].ServedFromMemory
		return served != nil && *served > 0.5 && families["user:*:cart"].Busiest != nil
	})
	if carts := families["user:*:cart"]; *carts.ServedFromMemory != 0 || !carts.Busiest.Rule.Never {
		t.Errorf("the carts are %+v", carts)
	}

	b.press("Traffic")
	b.press("Families")
	b.see(`#ranking [data-row="group user:*:cart"]`, "never hot")
	b.see(`#ranking [data-row="group user:*:profile"]`, "Edit its rule")
	b.checkPage("families")
	b.press("user:*:cart")
	b.see("#ranking tbody tr", "never hot")
	if table := evaluate[string](b, `document.querySelector("#ranking").innerText`); strings.Contains(table, "Pin") {
		t.Errorf("a cart can be pinned:\n%s", table)
	}

	// A pattern that is still being typed is no failure of the page.
	run(b, chromedp.SendKeys("[name=search]", "["))
	b.see("#ranking", "never closed")

	// From a key, a rule is started for its family too.
	b.open(s.URL() + "/apps/shop?by=writes")
	b.focus(`#ranking [data-row="stock:7"] a`, "Start a rule")
	b.navigate(chromedp.KeyEvent("\r"))
	b.see("#text", "- match: \"stock:*\"\n  threshold: never")
}
