package console

import (
	"encoding/json"
	"errors"
	"fmt"
	"net/http"

	"github.com/hotkey/hotkey/console/internal/store"
	"github.com/hotkey/hotkey/internal/registry"
	"github.com/hotkey/hotkey/internal/show"
	"github.com/hotkey/hotkey/rules"
)

type storedRules struct {
	Rules    []rules.Rule `json:"rules"`    // those in force
	Text     string       `json:"text"`     // as stored
	Revision int64        `json:"revision"` // 0 if none are stored
	Faults   []string     `json:"faults"`
	Warnings []string     `json:"warnings"`
}

func (c *Console) storedRules(r *request) (storedRules, error) {
	stored, list := c.mirror.get(registry.Rules, r.app), c.mirror.rulesOf(r.app).Rules()
	s := storedRules{append([]rules.Rule{}, list...), stored.Value, stored.Revision, []string{}, append([]string{}, rules.Check(list)...)}
	_, faults := rules.Load([]byte(stored.Value), nil)
	for _, fault := range faults {
		s.Faults = append(s.Faults, fault.Error())
	}
	return s, nil
}

// A draft is rules that someone has written: a JSON list, or the text of a file.
type draft struct {
	Rules    json.RawMessage `json:"rules"`
	Text     string          `json:"text"`
	Revision *int64          `json:"revision"` // of the rules that it is to replace
}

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
	list, err := rules.Parse(append(in.Rules, in.Text...))
	if err != nil {
		return review{}, invalid("%v", err)
	}
	stored := c.mirror.get(registry.Rules, r.app)
	diff := show.RuleDiff(stored.Value, string(rules.Marshal(list)))
	return review{list, append([]string{}, rules.Check(list)...), append([]string{}, diff...), stored.Revision}, nil
}

// saveRules returns the review of what it saved, with the new revision.
func (c *Console) saveRules(r *request, in draft) (review, error) {
	saved, err := c.reviewRules(r, in)
	if err == nil {
		saved.Revision, err = c.replaceRules(r, in.Revision, string(rules.Marshal(saved.Rules)))
	}
	return saved, err
}

func (c *Console) replaceRules(r *request, old *int64, value string) (revision int64, err error) {
	if old == nil {
		return 0, invalid("give the revision of the rules that these replace, or 0 if there are none, so that no one's edit is lost")
	}
	c.mirror.editing.Lock()
	revision, err = c.registry.Replace(r.Context(), registry.Entry{Kind: registry.Rules, Scope: r.app, Revision: *old}, value)
	if err == nil {
		c.mirror.authors[revision] = r.account.Name
	}
	c.mirror.editing.Unlock()
	if err == nil || errors.Is(err, registry.ErrChanged) {
		catchUp(func() bool { return c.mirror.get(registry.Rules, r.app).Revision != *old })
	}
	if errors.Is(err, registry.ErrChanged) {
		return 0, refuse(http.StatusConflict, "someone else has changed these rules meanwhile, so nothing was saved; compare yours with theirs, and save again")
	}
	if value == "" {
		revision = 0
	}
	return revision, err
}

type match struct {
	Key  string      `json:"key"`
	Rule *rules.Rule `json:"rule"` // null if none matches
}

func (c *Console) matchRule(r *request) (match, error) {
	key := r.FormValue("key")
	return match{key, c.mirror.rulesOf(r.app).Match(key)}, nil
}

type ruleChange struct {
	store.RuleChange
	Diff []string `json:"diff"` // from the version before
}

func (c *Console) ruleChanges(r *request) ([]ruleChange, error) {
	limit, err := r.number("limit", 10, store.ChangesKept)
	if err != nil {
		return nil, err
	}
	log, err := c.store.RuleChanges(r.Context(), r.app)
	changes := make([]ruleChange, min(len(log), int(limit)))
	log = append(log, store.RuleChange{})
	for i := range changes {
		changes[i] = ruleChange{log[i], append([]string{}, show.RuleDiff(log[i+1].Value, log[i].Value)...)}
	}
	return changes, err
}

// version returns the rules as they were after a change.
func (c *Console) version(r *request, id int64) (string, error) {
	log, err := c.store.RuleChanges(r.Context(), r.app)
	if err != nil {
		return "", err
	}
	for _, change := range log {
		if change.ID == id {
			return change.Value, nil
		}
	}
	return "", fmt.Errorf("change %d of app %q: %w", id, r.app, store.ErrNotFound)
}

type rollback struct {
	ID       int64  `json:"id"` // of the change to go back to
	Revision *int64 `json:"revision"`
}

func (c *Console) rollBack(r *request, in rollback) (storedRules, error) {
	value, err := c.version(r, in.ID)
	if err != nil {
		return storedRules{}, err
	}
	if _, faults := rules.Load([]byte(value), nil); len(faults) > 0 {
		return storedRules{}, invalid("that version is broken; choose another: %v", errors.Join(faults...))
	}
	if _, err := c.replaceRules(r, in.Revision, value); err != nil {
		return storedRules{}, err
	}
	return c.storedRules(r)
}
