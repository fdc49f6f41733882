package console

import (
	"fmt"
	"net/http"
	"strings"
	"testing"

	"github.com/hotkey/hotkey/internal/testkit"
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
