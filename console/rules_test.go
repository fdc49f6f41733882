package console

import (
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"testing"

	"github.com/hotkey/hotkey/internal/registry"
	"github.com/hotkey/hotkey/internal/testkit"
	"github.com/hotkey/hotkey/rules"
)

func TestRulesAndTheirChangeLog(t *testing.T) {
	t.Parallel()
	config := Config{NoLogin: true, DataDir: t.TempDir()}
	s := startSite(t, startEtcd(t), config)
	original := fetch[storedRules](s, "/apps/shop/rules")
	replaceOriginal := func(threshold, want int) string {
		rule := fmt.Sprintf(`{"key":"a","interval":1,"threshold":%d,"duration":3}`, threshold)
		body := fmt.Sprintf(`{"revision":%d,"rules":[%s]}`, original.Revision, rule)
		return s.api("", "PUT /apps/shop/rules", body, want)
	}

	// A save needs valid rules and the current revision.
	if fault := replaceOriginal(0, http.StatusBadRequest); !strings.Contains(fault, "threshold is") {
		t.Errorf("got %s", fault)
	}
	s.api("", "PUT /apps/shop/rules", `{"rules":[]}`, http.StatusBadRequest)
	saved := decode[review](t, replaceOriginal(5, http.StatusOK))
	if len(saved.Warnings) != 1 || len(saved.Diff) != 3 {
		t.Errorf("saved %+v", saved)
	}
	replaceOriginal(6, http.StatusConflict)
	if m := fetch[match](s, "/apps/shop/rules/match?key=a"); m.Rule.Threshold != 5 {
		t.Errorf("matched %+v", m.Rule)
	}

	// Changes made elsewhere are logged, even while the console is not running.
	s.etcd.Put("/jd/rules/shop", "[broken")
	testkit.Eventually(t, "the fault shows", func() bool {
		return len(fetch[storedRules](s, "/apps/shop/rules").Faults) == 1
	})
	s.stop()
	s.etcd.Delete("/jd/rules/shop")
	s = startSite(t, s.etcd, config)

	changes := fetch[[]ruleChange](s, "/apps/shop/rules/changes")
	if len(changes) != 4 {
		t.Fatalf("the log is %+v", changes)
	}
	deletion, broken, ours, first := changes[0], changes[1], changes[2], changes[3]
	if deletion.Value != "" {
		t.Errorf("the deletion is logged as %+v", deletion)
	}
	if broken.Value != "[broken" || broken.Author != "" {
		t.Errorf("the broken rules are logged as %+v", broken)
	}
	if ours.Author != "developer" {
		t.Errorf("the save is logged as %+v", ours)
	}

	rollBackTo := func(change ruleChange) string { return fmt.Sprintf(`{"id":%d,"revision":0}`, change.ID) }
	s.api("", "POST /apps/shop/rules/rollback", rollBackTo(broken), http.StatusBadRequest)
	s.api("", "POST /apps/blog/rules/rollback", rollBackTo(first), http.StatusNotFound)
	s.api("", "POST /apps/shop/rules/rollback", rollBackTo(first), http.StatusOK)
	if got := s.etcd.List("/jd/rules/")["/jd/rules/shop"]; got != original.Text {
		t.Errorf("rolled back to %s", got)
	}
}

// relaxedRules is in the stored form.
const relaxedRules = `[
  {"key":"sku__","prefix":true,"interval":2,"threshold":10,"duration":60,"desc":"","relaxed":true},
  {"key":"stock__","prefix":true,"interval":2,"threshold":10,"duration":60,"desc":""}
]`

func (s *site) requireStoredRules(want string) {
	s.t.Helper()
	if got := s.etcd.List("/jd/rules/")["/jd/rules/shop"]; got != want {
		s.t.Fatalf("etcd holds %s, want %s", got, want)
	}
}

func TestTheAPIKeepsARuleRelaxed(t *testing.T) {
	t.Parallel()
	s := startSite(t, startEtcd(t), Config{NoLogin: true})
	revision := func() int64 { return fetch[storedRules](s, "/apps/shop/rules").Revision }
	save := func(list string) {
		s.api("", "PUT /apps/shop/rules", fmt.Sprintf(`{"revision":%d,"rules":%s}`, revision(), list), http.StatusOK)
	}
	save(relaxedRules)
	s.requireStoredRules(relaxedRules)

	for path, rule := range map[string]rules.Rule{
		"rules":   fetch[storedRules](s, "/apps/shop/rules").Rules[0],
		"match":   *fetch[match](s, "/apps/shop/rules/match?key=sku__1").Rule,
		"suggest": fetch[suggestion](s, "/apps/shop/rules/suggest?key=user:1").Rules[1],
		"key":     *fetch[keyDetail](s, "/apps/shop/key?key=sku__1").Rule,
	} {
		if !rule.Relaxed {
			t.Errorf("%s answers with %v", path, rule)
		}
	}

	// A change of nothing else is logged, and can be rolled back.
	save(strings.Replace(relaxedRules, `,"relaxed":true`, "", 1))
	var changes []ruleChange
	testkit.Eventually(t, "both saves are logged", func() bool {
		changes = fetch[[]ruleChange](s, "/apps/shop/rules/changes")
		return len(changes) == 3
	})
	removesRelaxed := func(line string) bool { return strings.HasPrefix(line, "-") && strings.Contains(line, "relaxed") }
	if !slices.ContainsFunc(changes[0].Diff, removesRelaxed) {
		t.Errorf("the change is logged as %q", changes[0].Diff)
	}
	rollback := fmt.Sprintf(`{"id":%d,"revision":%d}`, changes[1].ID, revision())
	s.api("", "POST /apps/shop/rules/rollback", rollback, http.StatusOK)
	s.requireStoredRules(relaxedRules)
}

func TestPagesSaveAndShowARelaxedRule(t *testing.T) {
	t.Parallel()
	s := startSite(t, startEtcd(t), Config{NoLogin: true})
	form := url.Values{
		"text":     {relaxedRules},
		"revision": {fmt.Sprint(fetch[storedRules](s, "/apps/shop/rules").Revision)},
		"reviewed": {string(registry.HashToken(relaxedRules))},
		"key":      {"sku__1"},
	}
	press := func(button string) (page string) {
		form.Set("do", button)
		const formType = "application/x-www-form-urlencoded"
		_, page = s.send("", http.MethodPost, "/apps/shop/rules", form.Encode(), "Content-Type", formType)
		return page
	}

	page := press("match")
	if !strings.Contains(page, "The rule is relaxed.") || strings.Contains(page, "Under a relaxed rule") {
		t.Errorf("with a relaxed rule only in the editor, the page is:\n%s", page)
	}
	press("save")
	s.requireStoredRules(relaxedRules)

	s.awaitPage("/apps/shop/rules", "as a prefix, relaxed")
	s.awaitPage("/apps/shop/rules", "as a prefix\n")
	s.awaitPage("/apps/shop/rules", "Under a relaxed rule")
	s.awaitPage("/apps/shop/key?key=sku__1", "by the relaxed rule")
	s.awaitPage("/apps/shop/key?key=sku__1", "Under a relaxed rule")
	s.awaitPage("/apps/shop/key?key=stock__1", "by the rule")
}
