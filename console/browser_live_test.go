package console

import (
	"fmt"
	"net/url"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/chromedp/chromedp"

	"github.com/hotkey/hotkey/internal/testkit"
	"github.com/hotkey/hotkey/internal/top"
)

type point struct{ X, Y float64 }

// pointAt moves the pointer to the middle of an element, and returns where that is.
// It tries again if a refresh moves the element before the pointer has arrived.
func (b tab) pointAt(selector string) (at point) {
	b.t.Helper()
	testkit.Eventually(b.t, "the pointer is on "+selector, func() bool {
		evaluate[bool](b, `document.querySelector(%q)?.scrollIntoView({block: "nearest"}); true`, selector)
		at = b.middleOf(selector)
		run(b, chromedp.MouseEvent("mouseMoved", at.X, at.Y))
		return evaluate[bool](b, `document.querySelector(%q) !== null`, selector+":hover")
	})
	return at
}

// middleOf returns the corner of the window if there is no such element.
func (b tab) middleOf(selector string) point {
	b.t.Helper()
	return evaluate[point](b, `(box => ({X: box.x + box.width/2, Y: box.y + box.height/2}))(
		document.querySelector(%q)?.getBoundingClientRect() ?? new DOMRect())`, selector)
}

// hover waits until an element shows text on hover.
func (b tab) hover(selector, text string) {
	b.t.Helper()
	testkit.Eventually(b.t, fmt.Sprintf("%s shows %q on hover", selector, text), func() bool {
		b.pointAt(selector)
		return strings.Contains(evaluate[string](b, `document.querySelector("#tip:not([hidden])")?.innerText ?? ""`), text)
	})
}

func (b tab) rankedKeys() []string {
	b.t.Helper()
	return evaluate[[]string](b, `[...document.querySelectorAll("#ranking tbody th")].map(e => e.innerText)`)
}

func (b tab) seeRanking(want ...string) {
	b.t.Helper()
	testkit.Eventually(b.t, fmt.Sprintf("the ranking is %q", want), func() bool {
		return slices.Equal(b.rankedKeys(), want)
	})
}

// awaitRefreshes waits until the page has taken in an answer that it asked for after now.
func (b tab) awaitRefreshes() {
	b.t.Helper()
	start := evaluate[int](b, `latestRefresh`)
	testkit.Eventually(b.t, "the page has refreshed", func() bool { return evaluate[int](b, `latestRefresh`) >= start+2 })
}

func TestTheRankingInChromium(t *testing.T) {
	t.Parallel()
	b := openTab(t)
	s, _ := startShop(t)
	end := time.Now().UTC().Truncate(time.Minute)
	seedMinutes(s, end)
	seedHour(s)
	startTraffic(s, map[string]int{"sku__40213": 5000, "sku__77": 500, "sku__17": 30, "user:42": 1500})

	b.open(s.URL() + "/apps/shop/hot")
	b.see("#charts .y-title", "detections")
	b.see("#charts .x-title", "time (UTC)")
	b.hover("#charts .hot-uses rect:nth-of-type(10)", "uses found their key hot")

	b.press("Traffic")
	b.seeRanking("sku__40213", "user:42", "sku__77", "sku__17")
	b.press("Show only keys with a rule")
	b.seeRanking("sku__40213", "sku__77", "sku__17")
	b.checkPage("ranking")

	b.press("Key")
	b.seeRanking("sku__17", "sku__40213", "sku__77")
	b.press("Key")
	b.seeRanking("sku__77", "sku__40213", "sku__17")
	run(b, chromedp.SendKeys("[name=search]", "7"))
	b.seeRanking("sku__77", "sku__17")

	// A key's page leads to the minute of its peak.
	b.open(s.URL() + "/apps/shop/key?key=sku__40213")
	b.see("#senders", "web-1")
	b.see("#seconds", "threshold, 100")
	b.hover("#seconds rect:last-of-type", "1 s ago")
	peak := end.Add(-30 * time.Minute).Format(minuteLayout)
	peakBar := fmt.Sprintf(`#minutes a[href$=%q i] rect`, url.QueryEscape(peak))
	b.hover(peakBar, "9,000 uses a second")
	b.checkPage("key")
	at := b.pointAt(peakBar)
	b.navigate(chromedp.MouseClickXY(at.X, at.Y))
	run(b, chromedp.MouseEvent("mouseMoved", 0, 0)) // A pointer that is left on a later page would keep its rows still.
	b.see("#minute tbody tr", "9,000")
	b.see("#minute tbody tr:last-child", "≥100")
	b.checkPage("busiest")
	b.press("A minute earlier")
	b.see("#minute tbody tr", "8,571")

	// A key without a rule gets one.
	b.press("Traffic")
	b.seeRanking("sku__40213", "user:42", "sku__77", "sku__17")
	// Until the families are measured, the threshold is half of the key's rate, of which a busy machine's first second can show double.
	testkit.Eventually(t, "the families are measured", func() bool {
		list := fetch[top.List](s, "/apps/shop/top?group=family")
		return !list.WarmingUp && len(list.Groups) > 0
	})
	b.press("Start a rule")
	b.see("#review .added", `"user:*"`)
	b.checkPage("suggestion")
	b.press("Save")
	b.press("Hot keys")
	b.see(`#hot [data-row="user:42"]`, "hot")
}

func TestRowsStayStillInChromium(t *testing.T) {
	t.Parallel()
	b := openTab(t)
	s, _ := startShop(t)
	traffic := startTraffic(s, map[string]int{"sku__a": 1500, "sku__b": 300})
	b.open(s.URL() + "/apps/shop")
	b.seeRanking("sku__a", "sku__b")

	// Neither a busier key nor a warning above moves the button under the pointer.
	const button = `#ranking [data-row=sku__a] button:last-child`
	at := b.pointAt(button)
	traffic.set("sku__c", 8000)
	s.awaitRanking("", "sku__c", "sku__a", "sku__b")
	refuseAClient(s)
	b.awaitRefreshes()
	if now := b.middleOf(button); now != at || !slices.Equal(b.rankedKeys(), []string{"sku__a", "sku__b"}) {
		t.Fatalf("the button has moved from %v to %v, and the ranking is %q", at, now, b.rankedKeys())
	}

	// A second click in the same place undoes Pin.
	run(b, chromedp.MouseClickXY(at.X, at.Y))
	b.see(button, "Unpin")
	if s.mirror.Pin("shop", "sku__a") == nil {
		t.Error("the key is not pinned")
	}
	run(b, chromedp.MouseClickXY(at.X, at.Y))
	b.see(button, "Pin for 1h")
	if s.mirror.Pin("shop", "sku__a") != nil {
		t.Error("the key is still pinned")
	}

	run(b, chromedp.MouseEvent("mouseMoved", 1, 1))
	b.seeRanking("sku__c", "sku__a", "sku__b")

	// The keyboard holds the rows too, and keeps its place when the button changes.
	run(b, chromedp.KeyEvent("\t"))
	b.pressInPlace("#ranking [data-row=sku__b]", "Pin for 1h")
	b.see(":focus", "Unpin")
	traffic.set("sku__c", 0)
	s.awaitRanking("?limit=1", "sku__a")
	b.awaitRefreshes()
	if got := b.rankedKeys(); !slices.Equal(got, []string{"sku__c", "sku__a", "sku__b"}) {
		t.Errorf("under the focus, the ranking has become %q", got)
	}

	// Without the row, the message after Ignore undoes it.
	b.press("Hot keys")
	b.fill("#act [name=key]", "sku__unused")
	b.navigate(chromedp.Click("#act button:last-child"))
	b.pressInPlace("#messages", "Undo")
	b.see("#toast", "counted again")
	if s.isIgnored("shop", "sku__unused") {
		t.Error("Undo has left the key ignored")
	}
}

func TestLostWorkersAndRefusedClientsInChromium(t *testing.T) {
	t.Parallel()
	b := openTab(t)
	s, _ := startShop(t)
	b.open(s.URL())

	dead := loseAWorker(s)
	b.see(fmt.Sprintf("#workers [data-row=%q]", dead), "lost")
	refuseAClient(s)
	b.see("#apps [data-row=shop] .state", "refused")
	b.see("#apps .banner", "Config.Token")
	b.checkPage("faults")

	b.press("shop")
	b.see("#notes", "the app needs a token")
	b.see("#ranking", "refused")
	b.checkPage("refused")
}
