package console

import (
	"context"
	"fmt"
	"math"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/chromedp/cdproto/emulation"
	"github.com/chromedp/chromedp"

	"github.com/hotkey/hotkey/internal/registry"
	"github.com/hotkey/hotkey/internal/testkit"
	"github.com/hotkey/hotkey/test/cluster"
	"github.com/hotkey/hotkey/worker"
)

// A tab is a page in a real Chromium. With SCREENSHOTS set to a directory, it saves what it sees there.
type tab struct {
	t   *testing.T
	ctx context.Context
}

func openTab(t *testing.T) tab {
	path, err := exec.LookPath("chromium")
	if err != nil {
		testkit.Missing(t, "chromium")
	}
	options := append(chromedp.DefaultExecAllocatorOptions[:],
		chromedp.ExecPath(path),
		chromedp.NoSandbox,
		chromedp.WindowSize(1240, 800),
		chromedp.WSURLReadTimeout(time.Minute),
		chromedp.Flag("host-resolver-rules", "MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"),
	)

	ctx, cancel := context.WithTimeout(context.Background(), 8*time.Minute)
	t.Cleanup(cancel)
	ctx, cancel = chromedp.NewExecAllocator(ctx, options...)
	t.Cleanup(cancel)
	ctx, cancel = chromedp.NewContext(ctx)
	t.Cleanup(cancel)
	return tab{t: t, ctx: ctx}
}

func run[T any](b tab, action chromedp.Action[T]) T {
	b.t.Helper()
	value, err := chromedp.Run(b.ctx, action)
	testkit.Must(b.t, err)
	return value
}

// evaluate runs a JavaScript expression, whose %q are filled in from args.
func evaluate[T any](b tab, expression string, args ...any) T {
	b.t.Helper()
	return run(b, chromedp.Evaluate[T](fmt.Sprintf(expression, args...)))
}

// navigate does what leads to another page, and waits for that.
func (b tab) navigate(action chromedp.Action[chromedp.Void]) {
	b.t.Helper()
	_, err := chromedp.RunResponse(b.ctx, action)
	testkit.Must(b.t, err)
}

func (b tab) open(url string) {
	b.t.Helper()
	b.navigate(chromedp.Navigate(url))
}

// focus waits for a control with this text, which a refresh may have taken away for a moment, and focuses it.
func (b tab) focus(selector, text string) {
	b.t.Helper()
	testkit.Eventually(b.t, fmt.Sprintf("%s has %q", selector, text), func() bool {
		return evaluate[bool](b, `{
			const target = [...document.querySelectorAll(%q)].find(e => e.textContent == %q);
			target?.focus();
			document.activeElement === target;
		}`, selector, text)
	})
}

// press uses the keyboard on the first button or link with this text.
func (b tab) press(text string) {
	b.t.Helper()
	b.focus("button, a", text)
	b.navigate(chromedp.KeyEvent("\r"))
}

// pressInPlace is press for a button within an element, which acts without leaving the page.
func (b tab) pressInPlace(within, text string) {
	b.t.Helper()
	b.focus(within+" button", text)
	run(b, chromedp.KeyEvent("\r"))
}

func (b tab) fill(selector, text string) {
	b.t.Helper()
	evaluate[string](b, `document.querySelector(%q).value = %q`, selector, text)
}

// see waits until an element shows text.
func (b tab) see(selector, text string) {
	b.t.Helper()
	testkit.Eventually(b.t, fmt.Sprintf("%s shows %q", selector, text), func() bool {
		shown := evaluate[string](b, `(e => e?.value || e?.innerText || "")(document.querySelector(%q))`, selector)
		return strings.Contains(strings.ToLower(shown), strings.ToLower(text))
	})
}

// checkPage checks the layout and the labels of the page, on a phone and on a wide screen.
// It may save screenshots under name.
func (b tab) checkPage(name string) {
	b.t.Helper()
	if !evaluate[bool](b, `document.styleSheets[0].cssRules.length > 0`) {
		b.t.Errorf("page %s is unstyled", name)
	}
	const fields = "input:not([type=hidden]), select, textarea"
	if !evaluate[bool](b, `[...document.querySelectorAll(%q)].every(e => e.labels.length > 0)`, fields) {
		b.t.Errorf("page %s has a field without a label", name)
	}

	for _, width := range []int64{390, 1240} {
		b.resize(width)
		if !evaluate[bool](b, `document.documentElement.scrollWidth <= %d`, width) {
			b.t.Errorf("page %s is too wide for %d px", name, width)
		}
		if !evaluate[bool](b, `[...document.querySelectorAll(".card")].every(e => e.scrollWidth <= e.clientWidth)`) {
			b.t.Errorf("page %s has a table that is cut off at %d px", name, width)
		}

		if dir := os.Getenv("SCREENSHOTS"); dir != "" {
			for _, scheme := range []string{"dark", "light"} {
				b.saveScreenshot(filepath.Join(dir, fmt.Sprintf("%s-%d-%s.png", name, width, scheme)), scheme)
			}
		}
	}
}

func (b tab) resize(width int64) {
	b.t.Helper()
	screen := emulation.SetDeviceMetricsOverrideParams{Width: width, Height: 800, DeviceScaleFactor: 1}
	_, err := chromedp.Call(b.ctx, emulation.SetDeviceMetricsOverride, screen)
	testkit.Must(b.t, err)
}

func (b tab) saveScreenshot(path, scheme string) {
	b.t.Helper()
	media := emulation.SetEmulatedMediaParams{
		Features: []*emulation.MediaFeature{{Name: "prefers-color-scheme", Value: scheme}},
	}
	_, err := chromedp.Call(b.ctx, emulation.SetEmulatedMedia, media)
	testkit.Must(b.t, err)

	png := run(b, chromedp.FullScreenshot(100))
	testkit.Must(b.t, os.WriteFile(path, png, 0o600))
}

// seedHour gives app shop an hour with a sale in it.
func seedHour(s *site) {
	for minute := range 59 {
		at := time.Now().Add(time.Duration(minute-59) * time.Minute)

		// The sale is a bell curve that rises from 0 to 1 at minute 38.
		fromPeak := float64(minute-38) / 7
		sale := math.Exp(-fromPeak * fromPeak)

		keys := make([]string, 1+minute%2+int(sale*14))
		for i := range keys {
			keys[i] = fmt.Sprint("sku__", 40213+i*i*977)
		}
		s.feedKeys("shop", at, keys...)

		saleUses := int64(90_000 * sale)
		hits := map[registry.RuleSecond]registry.Hits{
			{Rule: "sku__", Second: at.Unix()}: {Hot: 2000 + saleUses, Total: 20_000 + saleUses},
		}
		testkit.Must(s.t, s.store.AddHits(s.t.Context(), "shop", fmt.Sprint(minute), hits))
	}
}

func TestJourneysInChromium(t *testing.T) {
	t.Parallel()
	b := openTab(t)
	s := startSite(t, testkit.StartEtcd(t), Config{})
	submitCredentials := func(name, button string) {
		b.fill("[name=name]", name)
		b.fill("[name=password]", password)
		b.press(button)
	}

	b.open(s.SetupURL())
	b.checkPage("setup")
	submitCredentials("admin", "Create and sign in")
	b.see("#workers", "No worker is registered")
	b.checkPage("empty")
	w := cluster.Start(t, s.etcd, worker.Config{})
	b.see("#workers", "serving") // without a reload

	// The first rules, with a typing mistake at first.
	b.fill("[name=name]", "shop")
	b.press("Write its rules")
	b.fill("#text", strings.Replace(sampleRules, "threshold", "treshold", 1))
	b.press("Review changes")
	b.see("[role=alert]", `did you mean "threshold"`)
	b.see("#text", "treshold")
	b.fill("#text", sampleRules)
	b.fill("[name=key]", "product:1")
	b.press("Match")
	b.see("#match", "100 uses within 2s make it hot for 1m")
	b.press("Save")
	b.see("#changes", "admin")

	// Someone else gets in between, and then the first rules are brought back.
	b.fill("#text", strings.Replace(sampleRules, "100", "250", 1))
	b.press("Review changes")
	s.etcd.Put("/jd/rules/shop", "["+cluster.Rule("theirs", 1, 1, 60)+"]")
	b.press("Save")
	b.see("[role=alert]", "someone else has changed")
	b.see("#review .removed", "theirs")
	b.see("#changes", "Outside the console")
	b.checkPage("rules")
	b.press("Roll back to this")
	b.press("Save")
	b.see("table", "product pages")

	// The keys must stay hot for the rest of the test, which the sample rule's minute does not ensure.
	s.etcd.Put("/jd/rules/shop", "["+cluster.Rule("sku__", 2, 100, 600)+","+cluster.Rule("user__", 2, 100, 600)+"]")
	testkit.Eventually(t, "the worker and the console have the new rules", func() bool {
		return w.Metric("rules", `app="shop"`) == 2 && s.mirror.Rules("shop").Match("user__1") != nil
	})

	// A key turns hot while the page is open.
	seedHour(s)
	p := w.Join("shop")
	b.press("Hot keys")
	for i, key := range []string{"sku__40213", "sku__41190", "sku__77105"} {
		p.Report(p.Key(key, int64(104+i*31)))
	}
	b.see("#hot", "sku__77105")
	b.see("#charts", "found their key hot")
	b.checkPage("hot")

	// A key is shown as text, whatever it holds, and survives the round trip through a button.
	const hostile = `sku__<img src=x onerror="document.title='owned'">&amp;` + "\u202e\n"
	p.Report(p.Key(hostile, 100))
	b.see("#hot tbody tr", `<img src=x onerror=\"document.title='owned'\">&amp;\u202e\n`)
	b.pressInPlace("#hot tbody tr:first-child", "Pin for 1h")
	b.see("#hot", "pinned")
	b.see("#hot [data-label=Ends]", "in 59m")
	if _, pinned := s.etcd.List("/jd/hotkeys/")["/jd/hotkeys/shop/"+hostile]; !pinned {
		t.Error("the key was changed on its way through the page")
	}
	b.pressInPlace("#hot tbody tr:first-child", "Invalidate")
	b.see(".banner.good", "dropping")
	b.pressInPlace("#hot tbody tr:first-child", "Unpin")
	b.see(".banner.good", "no longer pinned")
	b.pressInPlace("#hot tbody tr:first-child", "Ignore")
	b.see("#toast [role=alert]", "cannot be ignored")
	b.pressInPlace("#hot [data-row=sku__41190]", "Ignore")
	b.pressInPlace("#hot [data-row=sku__41190]", "Count again")
	b.see(".banner.good", "counted again")
	b.press("Log")
	b.see("#log", "unpin")
	b.see("#log tbody tr", "admin")
	b.see("#log tbody tr:last-child .key", `<img src=x onerror=`)
	b.checkPage("log")
	b.navigate(chromedp.Click("#log tbody tr:last-child a"))
	b.see("h1", `<img src=x onerror=\"document.title='owned'\">&amp;\u202e\n`)
	evaluate[string](b, `document.querySelector("[name=seconds] :checked").value = "soon"`)
	b.press("Pin")
	b.see("[role=alert]", `seconds is "soon"; give a whole number`)
	b.press("Pin")
	b.see("#figures", " UTC") // when the pin ends
	if _, pinned := s.etcd.List("/jd/hotkeys/")["/jd/hotkeys/shop/"+hostile]; !pinned {
		t.Error("the key was changed on its way through its own page")
	}
	b.checkPage("hostile")
	b.press("Remove")
	b.see("#log tbody tr", "remove")
	b.press("Overview")
	b.checkPage("overview")

	b.press("History")
	b.checkPage("history")
	b.press("Older")
	b.see("#top tbody tr", "sku__40213")
	b.fill("[name=key]", "sku__77*")
	b.press("Search")
	b.see("#detections tbody", "sku__77105")

	// A viewer can look, and is offered nothing to change.
	b.press("Accounts")
	b.fill("[name=views]", "shop")
	submitCredentials("viewer", "Save")
	b.checkPage("accounts")
	b.press("admin")
	b.fill("#token input", "deploy")
	b.press("Make it")
	b.see("main", "not shown again")
	b.checkPage("me")
	b.press("Sign out")
	b.open(s.URL() + "/apps/shop")
	b.checkPage("login")
	submitCredentials("viewer", "Sign in")
	b.see("#figures", "Hot now")
	p.Report(p.Key("sku__77105", 5000))
	for _, path := range []string{"", "/hot", "/key?key=sku__77105"} {
		b.open(s.URL() + "/apps/shop" + path)
		b.see("main", "sku__77105")
		if buttons := evaluate[int](b, `document.querySelectorAll("main button").length`); buttons != 0 {
			t.Errorf("a viewer has %d buttons on /apps/shop%s", buttons, path)
		}
	}
	b.see("#detections", "166")
	b.open(s.URL() + "/accounts")
	b.see("[role=alert]", "ask an admin")
	b.checkPage("error")
}
