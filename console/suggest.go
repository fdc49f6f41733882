package console

import (
	"math"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"unicode"

	"github.com/hotkey/hotkey/console/internal/suggest"
	"github.com/hotkey/hotkey/internal/top"
	"github.com/hotkey/hotkey/proto"
	"github.com/hotkey/hotkey/rules"
)

// searchedFamilies is how many of the busiest families are compared with a key or a new rule.
const searchedFamilies = 100

// A suggestion is a first rule for a key or a family, and the app's rules with it added.
type suggestion struct {
	Key   string       `json:"key,omitempty"`
	Rule  rules.Rule   `json:"rule"`
	Rules []rules.Rule `json:"rules"`

	// These are only for a family.
	Verdict  suggest.Verdict `json:"verdict,omitempty"`
	Replaces bool            `json:"replaces,omitempty"` // a rule for the same keys
	Narrower []string        `json:"narrower,omitempty"` // the more specific rules, which keep their keys

	// These are only for the editor.
	Family       suggest.Family `json:"-"`
	TakesWritten string         `json:"-"` // a mostly written family that the rule would make hot too
}

// suggestRule stores nothing.
func (c *Console) suggestRule(r *request) (suggestion, error) {
	if !r.Form.Has("match") {
		return c.suggestForKey(r)
	}
	if r.Form.Has("key") {
		return suggestion{}, invalid("give either key or match")
	}
	family, err := r.familyParams()
	if err != nil {
		return suggestion{}, err
	}
	return c.suggestForFamily(r.app, family)
}

// suggestInEditor also looks at the app's families, since "user:" has the carts as well as the profiles.
// It prefers a key's family to its prefix, and notes a family that the rule should not take.
func (c *Console) suggestInEditor(r *request) (suggestion, error) {
	suggested, err := c.suggestRule(r)
	if err != nil {
		return suggestion{}, err
	}

	families := c.rank(r, r.app, top.Query{Group: top.Families, Limit: searchedFamilies}).Groups
	if family := narrowestWith(families, suggested.Key); suggested.Key != "" && family != nil {
		suggested, err = c.suggestForFamily(r.app, familyOf(*family))
		if err != nil {
			return suggestion{}, err
		}
	}
	suggested.TakesWritten = writtenFamilyUnder(suggested, families)
	return suggested, nil
}

// writtenFamilyUnder returns the first mostly written family whose busiest key the new rule can make hot, or "".
func writtenFamilyUnder(suggested suggestion, families []top.Group) string {
	after := rules.NewSet(suggested.Rules)
	for _, g := range families {
		if g.Busiest == nil || familyOf(g).Verdict() != suggest.MostlyWritten {
			continue
		}
		if rule := after.Match(g.Busiest.Key); rule.Heats() && *rule == suggested.Rule {
			return g.Name
		}
	}
	return ""
}

// narrowestWith returns the family with the longest pattern that matches key, or nil.
// A pattern without a word, such as the "*" of bare numbers, would also take in every lock and session.
func narrowestWith(families []top.Group, key string) (narrowest *top.Group) {
	for _, g := range families {
		pattern, err := rules.ParsePattern(g.Name)
		hasWord := strings.ContainsFunc(g.Name, unicode.IsLetter)
		if g.Rest || err != nil || !hasWord || !pattern.Match(key) {
			continue
		}
		if narrowest == nil || len(g.Name) > len(narrowest.Name) {
			narrowest = &g
		}
	}
	return narrowest
}

// suggestForKey takes the key's uses a second as "rate", if they are known.
func (c *Console) suggestForKey(r *request) (suggestion, error) {
	key := r.keyParam()
	if err := proto.CheckKey(proto.UnescapeKey(key)); err != nil {
		return suggestion{}, invalid("%v", err)
	}
	rate, err := r.rateParam()
	if err != nil {
		return suggestion{}, err
	}

	inForce := c.mirror.Rules(r.app)
	if rule := inForce.Match(key); rule != nil {
		return suggestion{}, refuse(http.StatusConflict, "%.60q already falls under the rule %.60q; edit that", key, rule.Name())
	}

	// The last matching prefix wins, so at the start of the list the new rule takes no key from a narrower one.
	rule := suggest.Rule(key, rate)
	return suggestion{Key: key, Rule: rule, Rules: slices.Insert(inForce.Rules(), 0, rule)}, nil
}

func (c *Console) suggestForFamily(app string, family suggest.Family) (suggestion, error) {
	placed, err := suggest.Place(c.mirror.Rules(app).Rules(), family.Rule())
	if err != nil {
		return suggestion{}, refuse(http.StatusConflict, "%v", err)
	}
	return suggestion{
		Rule:     placed.Rules[placed.Index],
		Rules:    placed.Rules,
		Verdict:  family.Verdict(),
		Replaces: placed.Replaced,
		Narrower: placed.Narrower,
		Family:   family,
	}, nil
}

func familyOf(g top.Group) suggest.Family {
	family := suggest.Family{Pattern: g.Name}
	if g.Busiest != nil {
		family.Busiest = &g.Busiest.UsesPerSecond
	}
	if g.WritesPerSecond != nil && g.UsesPerSecond > 0 {
		percent := math.Round(100 * *g.WritesPerSecond / g.UsesPerSecond)
		family.Written = new(min(1, percent/100))
	}
	return family
}

// familyParams reads "match", and the figures that are given with it: "rate", of its busiest key, and "written".
func (r *request) familyParams() (suggest.Family, error) {
	family := suggest.Family{Pattern: r.FormValue("match")}
	if _, err := rules.ParsePattern(family.Pattern); err != nil {
		return suggest.Family{}, invalid("%v", err)
	}

	if r.FormValue("rate") != "" {
		rate, err := r.rateParam()
		if err != nil {
			return suggest.Family{}, err
		}
		family.Busiest = &rate
	}
	if text := r.FormValue("written"); text != "" {
		share, err := strconv.ParseFloat(text, 64)
		isShare := share >= 0 && share <= 1
		if err != nil || !isShare {
			return suggest.Family{}, invalid("written is %.40q; give the share of the uses that are writes, from 0 to 1", text)
		}
		family.Written = &share
	}
	return family, nil
}

// rateParam returns zero if "rate" is absent.
func (r *request) rateParam() (float64, error) {
	text := r.FormValue("rate")
	if text == "" {
		return 0, nil
	}
	rate, err := strconv.ParseFloat(text, 64)
	if err != nil || rate < 0 || math.IsNaN(rate) {
		return 0, invalid("rate is %.40q; give uses a second, such as 250", text)
	}
	return rate, nil
}
