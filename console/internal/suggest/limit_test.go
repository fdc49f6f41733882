package suggest

import (
	"strings"
	"testing"
	"time"

	"github.com/hotkey/hotkey/rules"
)

func limited(text string) rules.Rule {
	rule := ruleFrom(text)
	rule.Limit = rules.Limit{Count: 20, Per: time.Minute, Burst: 5}
	return rule
}

func TestANewRuleChangesNoKeysLimit(t *testing.T) {
	for name, list := range map[string][]rules.Rule{
		"the same keys":            {limited("user:*:cart")},
		"a wider rule":             {limited("user:>")},
		"the rule for all others":  {limited("=*")},
		"a nearly wider rule":      {limited("user:[0-9]*")},
		"a rule without its limit": {limited("user:>"), ruleFrom("user:[0-9]*")},
	} {
		for _, rule := range []rules.Rule{ruleFrom("user:*:cart"), ruleFrom("!user:*:cart")} {
			placed, err := Place(list, rule)
			if err != nil {
				t.Fatalf("%s: %v", name, err)
			}
			before := rules.NewSet(list).Match("user:7:cart").Limit
			after := rules.NewSet(placed.Rules).Match("user:7:cart").Limit
			if after != before {
				t.Errorf("%s: the limit %v has become %v", name, before, after)
			}
		}
	}
}

func TestARuleWithOnlyALimitKeepsItsKeys(t *testing.T) {
	_, err := Place([]rules.Rule{limited("!user:>")}, ruleFrom("user:*:cart"))
	if err == nil || !strings.Contains(err.Error(), "has a limit") {
		t.Errorf("got %v", err)
	}
}
