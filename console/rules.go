package console

import (
	"encoding/json"
	"errors"
	"net/http"
	"slices"

	"github.com/hotkey/hotkey/internal/operator"
	"github.com/hotkey/hotkey/internal/registry"
	"github.com/hotkey/hotkey/internal/show"
	"github.com/hotkey/hotkey/rules"
)

type storedRules struct {
	Rules    []rules.Rule `json:"rules"`    // those in force
	Text     string       `json:"text"`     // as stored
	YAML     string       `json:"yaml"`     // of Rules
	Revision int64        `json:"revision"` // 0 if none are stored
	Faults   []string     `json:"faults"`
	Warnings []string     `json:"warnings"`
}

func (c *Console) storedRules(r *request) (storedRules, error) {
	stored := c.mirror.Get(registry.Rules, r.app)
	inForce := c.mirror.Rules(r.app).Rules()

	_, faults := rules.Load([]byte(stored.Value), nil)
	var faultTexts []string
	for _, fault := range faults {
		faultTexts = append(faultTexts, fault.Error())
	}

	return storedRules{
		Rules:    orEmpty(inForce),
		Text:     stored.Value,
		YAML:     string(rules.FormatYAML(inForce)),
		Revision: stored.Revision,
		Faults:   orEmpty(faultTexts),
		Warnings: c.ruleWarnings(r.app, inForce),
	}, nil
}

// ruleWarnings says what is doubtful in an app's rules, and which of its workers cannot honour them.
func (c *Console) ruleWarnings(app string, list []rules.Rule) []string {
	return orEmpty(slices.Concat(rules.Check(list), operator.WorkerWarnings(c.mirror.Cluster(), app, list)))
}

// A draft is rules that someone has written: a JSON list, or the text of a file.
type draft struct {
	Rules    json.RawMessage `json:"rules"`
	Text     string          `json:"text"`
	Revision *int64          `json:"revision"` // of the rules that it is to replace
}

// A review is what saving a draft would do.
type review struct {
	Rules    []rules.Rule `json:"rules"`
	Warnings []string     `json:"warnings"`
	Diff     []string     `json:"diff"`
	Revision int64        `json:"revision"` // of the stored rules
}

func (c *Console) reviewRules(r *request, in draft) (review, error) {
	if len(in.Rules) > 0 && in.Text != "" {
		return review{}, invalid("give either rules or text")
	}
	source := []byte(in.Text)
	if len(in.Rules) > 0 {
		source = in.Rules
	}
	list, err := rules.Parse(source)
	if err != nil {
		return review{}, invalid("%v", err)
	}

	stored := c.mirror.Get(registry.Rules, r.app)
	diff := show.RuleDiff(stored.Value, string(rules.Marshal(list)))
	return review{
		Rules:    list,
		Warnings: c.ruleWarnings(r.app, list),
		Diff:     orEmpty(diff),
		Revision: stored.Revision,
	}, nil
}

// saveRules returns the review of what it saved, with the new revision.
func (c *Console) saveRules(r *request, in draft) (review, error) {
	saved, err := c.reviewRules(r, in)
	if err != nil {
		return review{}, err
	}
	saved.Revision, err = c.replaceRules(r, in.Revision, string(rules.Marshal(saved.Rules)))
	return saved, err
}

// replaceRules stores value, if the stored rules are still at oldRevision, and
// returns the new revision. An empty value deletes the rules.
func (c *Console) replaceRules(r *request, oldRevision *int64, value string) (int64, error) {
	if oldRevision == nil {
		return 0, invalid("give the revision of the rules that these replace, or 0 if there are none, " +
			"so that no one's edit is lost")
	}

	old := registry.Entry{Kind: registry.Rules, Scope: r.app, Revision: *oldRevision}
	revision, err := c.authors.writeAs(r.account.Name, func() (int64, error) {
		return c.registry.Replace(r.Context(), old, value)
	})
	conflict := errors.Is(err, registry.ErrChanged)
	if err != nil && !conflict {
		return 0, err
	}

	// Either way there are newer rules, which the next page should show.
	awaitMirror(func() bool { return c.mirror.Get(registry.Rules, r.app).Revision != old.Revision })

	if conflict {
		return 0, refuse(http.StatusConflict, "someone else has changed these rules meanwhile, so nothing was saved; "+
			"compare yours with theirs, and save again")
	}
	if value == "" {
		return 0, nil // Deleted rules have no revision.
	}
	return revision, nil
}

type match struct {
	Key     string      `json:"key"`
	Rule    *rules.Rule `json:"rule"` // null if none matches
	Warning string      `json:"warning,omitempty"`
}

func matchIn(set *rules.Set, key string) match {
	return match{Key: key, Rule: set.Match(key), Warning: patternWarning(key)}
}

func (c *Console) matchRule(r *request) (match, error) {
	return matchIn(c.mirror.Rules(r.app), r.keyParam()), nil
}
