package console

import (
	"errors"
	"fmt"

	"github.com/hotkey/hotkey/console/internal/store"
	"github.com/hotkey/hotkey/internal/show"
	"github.com/hotkey/hotkey/rules"
)

// defaultChangeLimit is also in pages/rules.html, which offers older changes when it gets this many.
const defaultChangeLimit = 10

type ruleChange struct {
	store.RuleChange
	Diff []string `json:"diff"` // from the version before
}

// ruleChanges returns the app's change log, newest first.
func (c *Console) ruleChanges(r *request) ([]ruleChange, error) {
	limit, err := r.numberParam("limit", defaultChangeLimit, store.ChangesKept)
	if err != nil {
		return nil, err
	}
	stored, err := c.store.RuleChanges(r.Context(), r.app)
	if err != nil {
		return nil, err
	}

	changes := make([]ruleChange, min(len(stored), int(limit)))
	for i := range changes {
		before := "" // The oldest change is compared with no rules.
		if i+1 < len(stored) {
			before = stored[i+1].Value
		}
		diff := show.RuleDiff(before, stored[i].Value)
		changes[i] = ruleChange{RuleChange: stored[i], Diff: orEmpty(diff)}
	}
	return changes, nil
}

// rulesAfterChange returns the text of the app's rules as a change left it.
func (c *Console) rulesAfterChange(r *request, id int64) (string, error) {
	changes, err := c.store.RuleChanges(r.Context(), r.app)
	if err != nil {
		return "", err
	}
	for _, change := range changes {
		if change.ID == id {
			return change.Value, nil
		}
	}
	return "", fmt.Errorf("change %d of app %q: %w", id, r.app, store.ErrNotFound)
}

type rollback struct {
	ID       int64  `json:"id"`       // of the change to go back to
	Revision *int64 `json:"revision"` // of the rules that it is to replace
}

func (c *Console) rollBack(r *request, in rollback) (storedRules, error) {
	value, err := c.rulesAfterChange(r, in.ID)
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
