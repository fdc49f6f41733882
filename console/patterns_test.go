package console

import (
	"fmt"
	"html"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/hotkey/hotkey/internal/registry"
	"github.com/hotkey/hotkey/internal/testkit"
	"github.com/hotkey/hotkey/rules"
)

const userRules = `- match: "user:*"
  interval: 2s
  threshold: 10
  duration: 10m
- match: "user:*:cart"
  threshold: never
`

func (s *site) saveShopRules(text string) review {
	s.t.Helper()
	body := fmt.Sprintf(`{"revision":%d,"text":%q}`, fetch[storedRules](s, "/apps/shop/rules").Revision, text)
	saved := decode[review](s.t, s.api("", "PUT /apps/shop/rules", body, http.StatusOK))
	s.awaitShopRules()
	return saved
}

// awaitShopRules waits until the console has what etcd holds.
func (s *site) awaitShopRules() {
	s.t.Helper()
	testkit.Eventually(s.t, "the console has the rules", func() bool {
		return s.mirror.Get(registry.Rules, "shop").Value == s.etcd.List("/jd/rules/")["/jd/rules/shop"]
	})
}

// pageText returns a page, or the answer to a form, with its entities decoded.
func (s *site) pageText(path string, form url.Values) string {
	s.t.Helper()
	method := http.MethodGet
	if form != nil {
		method = http.MethodPost
	}
	_, page := s.send("", method, path, form.Encode(), "Content-Type", "application/x-www-form-urlencoded")
	return html.UnescapeString(page)
}

func requireText(t *testing.T, page string, texts ...string) {
	t.Helper()
	for _, text := range texts {
		if !strings.Contains(page, text) {
			t.Fatalf("the page lacks %q:\n%s", text, page)
		}
	}
}

func TestANeverKeyIsNeitherHotNorPinned(t *testing.T) {
	t.Parallel()
	s := startSite(t, startEtcd(t), Config{NoLogin: true})
	s.api("", "POST /apps/shop/keys/pin", `{"key":"user:1:cart"}`, http.StatusOK)
	s.feedKeys("shop", time.Now(), "user:2:cart")
	s.awaitHistory("", 1)
	s.saveShopRules(userRules)

	// Another kind of worker may still push such a key.
	s.feedKeys("shop", time.Now(), "user:3:cart", "user:3:profile")
	if latest := s.awaitHistory("", 2).Detections[0]; latest.Key != "user:3:profile" || latest.Rule != "user:*" {
		t.Errorf("the latest detection is %+v", latest)
	}
	if hot := fetch[keyList](s, "/apps/shop/keys").Hot; len(hot) != 1 || hot[0].Key != "user:3:profile" {
		t.Errorf("the hot keys are %+v", hot)
	}

	requireText(t, s.api("", "POST /apps/shop/keys/pin", `{"key":"user:4:cart"}`, http.StatusBadRequest), "never hot")
	s.awaitPage("/apps/shop/hot", ">idle pin<")
	page := s.pageText("/apps/shop/key?key=user:1:cart", nil)
	requireText(t, page, "without effect, as its rule says never", ">user:*:cart<")
	if strings.Contains(page, ">Pin</button>") || strings.Contains(page, "NaN") {
		t.Errorf("the page of a never key is:\n%s", page)
	}
}

func TestRulesAreEditedAsYAML(t *testing.T) {
	t.Parallel()
	s := startSite(t, startEtcd(t), Config{NoLogin: true})
	s.etcd.Put("/jd/workers/default/of-jd", "127.0.0.1:1")
	testkit.Eventually(t, "the worker is listed", func() bool { return len(s.mirror.Serving("shop")) == 1 })
	requireText(t, strings.Join(s.saveShopRules(userRules).Warnings, "\n"), "cannot honour")

	stored := fetch[storedRules](s, "/apps/shop/rules")
	if stored.YAML != userRules || stored.Text != string(rules.Marshal(stored.Rules)) {
		t.Errorf("the rules are %+v", stored)
	}
	page := s.pageText("/apps/shop/rules", nil)
	requireText(t, page, ">\n"+userRules+"</textarea>", "as a pattern", "never hot")
	if strings.Contains(page, "2147483647") || strings.Contains(page, `id="dropped"`) {
		t.Errorf("the page shows the stored form:\n%s", page)
	}

	form := url.Values{"text": {"# for the sale\n" + userRules}, "revision": {fmt.Sprint(stored.Revision)}, "key": {"user:*:cart"}}
	requireText(t, s.pageText("/apps/shop/rules", form), "Comments are not stored", "so it is never hot", "looks like a pattern")
}

func TestStoredTextThatYAMLWouldHideIsEditedAsItIs(t *testing.T) {
	t.Parallel()
	s := startSite(t, startEtcd(t), Config{NoLogin: true})
	for _, stored := range []string{
		`[{"key":"a","interval":1,"threshold":1,"duration":60} /* for the sale */]`,
		`[{"key":"a","interval":1,"threshold":1,"duration":60,"owner":"ann"}]`,
		`[{"key":"a","interval":1,`,
	} {
		s.etcd.Put("/jd/rules/shop", stored)
		s.awaitShopRules()
		requireText(t, s.pageText("/apps/shop/rules", nil), stored+"</textarea>", `id="dropped"`)
		requireText(t, s.pageText("/apps/shop/rules?match=b:*", nil), `match: "b:*"`, `id="dropped"`)
	}
}

func TestAKeyThatLooksLikeAPatternGetsAWarning(t *testing.T) {
	t.Parallel()
	s, _ := startShop(t)
	const warning = "looks like a pattern"
	requireText(t, s.api("", "POST /apps/shop/keys/ignore", `{"key":"user:*:cart"}`, http.StatusOK), warning)
	requireText(t, s.api("", "GET /apps/shop/rules/match?key=user:*", "", http.StatusOK), warning)
	requireText(t, s.pageText("/apps/shop/key?key=user:*", nil), warning)
	requireText(t, s.pageText("/apps/shop/keys/pin", url.Values{"key": {"user:*"}}), "no rule matches", warning)
	if reply := s.api("", "POST /apps/shop/keys/ignore", `{"key":"user:1"}`, http.StatusOK); reply != "{}\n" {
		t.Errorf("a plain key is answered with %s", reply)
	}
}

func TestARuleIsSuggestedForAFamily(t *testing.T) {
	t.Parallel()
	s := startSite(t, startEtcd(t), Config{NoLogin: true})
	s.saveShopRules(userRules)

	got := fetch[suggestion](s, "/apps/shop/rules/suggest?match=user:*:*&rate=730&written=0.1")
	if got.Rule.Threshold != 100 || got.Rules[1] != got.Rule || !slices.Equal(got.Narrower, []string{"user:*:cart"}) {
		t.Errorf("the suggestion is %+v", got)
	}
	s.api("", "GET /apps/shop/rules/suggest?match=user:7*:cart", "", http.StatusConflict)
	for _, query := range []string{"match=", "match=a[", "match=a&key=a", "match=a&written=2", "match=a&written=NaN", "match=a&rate=-1"} {
		s.api("", "GET /apps/shop/rules/suggest?"+query, "", http.StatusBadRequest)
	}
}
