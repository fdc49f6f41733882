package console

import (
	"math"
	"net/http"
	"slices"
	"strconv"

	"github.com/hotkey/hotkey/console/internal/suggest"
	"github.com/hotkey/hotkey/proto"
	"github.com/hotkey/hotkey/rules"
)

// A suggestion is a first rule for a key, and the app's rules with it added.
type suggestion struct {
	Key   string       `json:"key"`
	Rule  rules.Rule   `json:"rule"`
	Rules []rules.Rule `json:"rules"`
}

// suggestRule stores nothing. The key's uses a second may be given as "rate".
func (c *Console) suggestRule(r *request) (suggestion, error) {
	key := r.keyParam()
	if err := proto.CheckKey(proto.UnescapeKey(key)); err != nil {
		return suggestion{}, invalid("%v", err)
	}
	rate, err := r.rateParam("rate")
	if err != nil {
		return suggestion{}, err
	}

	inForce := c.mirror.Rules(r.app)
	if rule := inForce.Match(key); rule != nil {
		return suggestion{}, refuse(http.StatusConflict, "%.60q already falls under the rule %.60q; edit that", key, rule.Key)
	}

	// The last matching prefix wins, so at the start of the list the new rule takes no key from a narrower one.
	rule := suggest.Rule(key, rate)
	return suggestion{Key: key, Rule: rule, Rules: slices.Insert(inForce.Rules(), 0, rule)}, nil
}

// rateParam returns zero if the parameter is absent.
func (r *request) rateParam(name string) (float64, error) {
	text := r.FormValue(name)
	if text == "" {
		return 0, nil
	}
	rate, err := strconv.ParseFloat(text, 64)
	if err != nil || rate < 0 || math.IsNaN(rate) {
		return 0, invalid("%s is %.40q; give uses a second, such as 250", name, text)
	}
	return rate, nil
}
