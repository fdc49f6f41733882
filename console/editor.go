package console

import (
	"cmp"
	"encoding/json"
	"math"
	"net/http"
	"slices"
	"strconv"
	"strings"

	"github.com/hotkey/hotkey/internal/registry"
	"github.com/hotkey/hotkey/rules"
)

const sampleRules = `- match: "product:*"
  interval: 2s
  threshold: 100
  duration: 1m
  desc: product pages
`

// An editorPage is the rules page. Whatever goes wrong, it keeps what was typed.
type editorPage struct {
	Stored    storedRules
	Changes   []ruleChange
	Text      string
	Revision  int64 // that Text was made from, or last compared with
	Review    *review
	Reviewed  registry.TokenHash // a hash of the rules in Review, so that only what was seen is saved
	Match     *match
	Suggested *suggestion // the rule that was added to Text

	// These say what saving Text would drop.
	DropsComments bool // of Text
	DropsStored   bool // comments, unknown fields or faults of the stored text
}

// Rows returns the editor's height: that of the text with some room, within limits.
func (p editorPage) Rows() int {
	const minRows, maxRows = 8, 30
	rows := strings.Count(p.Text, "\n") + 3
	return min(max(rows, minRows), maxRows)
}

// HasRelaxed says whether a rule in force is relaxed, in which case the page explains the word.
func (p editorPage) HasRelaxed() bool {
	return slices.ContainsFunc(p.Stored.Rules, func(r rules.Rule) bool { return r.Relaxed })
}

// HasLimits says whether a rule in force has a limit, in which case the table has a column for it.
func (p editorPage) HasLimits() bool {
	return slices.ContainsFunc(p.Stored.Rules, func(r rules.Rule) bool { return r.Limit.IsSet() })
}

// isPlain says whether stored text has nothing but valid rules: no comment, unknown field or fault.
func isPlain(stored string) bool {
	_, err := rules.Parse([]byte(stored))
	return err == nil && json.Valid([]byte(stored))
}

// editable returns stored rules as YAML or, if that would hide something, as they are.
func editable(stored string) string {
	if !isPlain(stored) {
		return stored
	}
	list, _ := rules.Parse([]byte(stored))
	return string(rules.FormatYAML(list))
}

// hasComments says whether the text of list has the mark of a comment outside its values.
func hasComments(text string, list []rules.Rule) bool {
	values := string(rules.FormatJSON(list))
	hasMore := func(mark string) bool { return strings.Count(text, mark) > strings.Count(values, mark) }
	return !json.Valid([]byte(text)) && (hasMore("#") || hasMore("/"))
}

// rulesPage opens the editor on the stored rules or, with ?restore=ID, on an earlier version.
// With ?key=KEY or ?match=PATTERN, it adds a rule for that to the text.
func (c *Console) rulesPage(r *request) error {
	stored := c.mirror.Get(registry.Rules, r.app)
	p := editorPage{Text: cmp.Or(editable(stored.Value), sampleRules), Revision: stored.Revision}
	if r.Form.Has("key") || r.Form.Has("match") {
		problem := c.addSuggestion(r, &p)
		return c.renderEditor(r, p, problem)
	}

	changeID, problem := r.numberParam("restore", 0, math.MaxInt64)
	if problem != nil || changeID == 0 {
		return c.renderEditor(r, p, problem)
	}

	earlier, err := c.rulesAfterChange(r, changeID)
	if err != nil {
		return err
	}
	p.Text = cmp.Or(editable(earlier), "[]")
	problem = c.addReview(r, &p)
	return c.renderEditor(r, p, problem)
}

func (c *Console) addSuggestion(r *request, p *editorPage) error {
	suggested, err := c.suggestInEditor(r)
	if err != nil {
		return err
	}
	p.Suggested = &suggested
	p.Text = string(rules.FormatYAML(suggested.Rules))
	return c.addReview(r, p)
}

// addReview compares the page's text with the stored rules, and moves the page on to their revision.
func (c *Console) addReview(r *request, p *editorPage) error {
	result, err := c.reviewRules(r, draft{Text: p.Text})
	if err != nil {
		return err
	}
	p.Review = &result
	p.Revision = result.Revision
	p.DropsComments = hasComments(p.Text, result.Rules)
	p.Reviewed = registry.HashToken(string(rules.Marshal(result.Rules)))
	return nil
}

// rulesForm serves all the editor's buttons. Each of them reviews the text, and Save also stores it.
func (c *Console) rulesForm(r *request) error {
	// A revision that cannot be read is treated like any other wrong one, as a conflict.
	openedRevision, _ := strconv.ParseInt(r.FormValue("revision"), 10, 64)
	p := editorPage{Text: r.FormValue("text"), Revision: openedRevision}
	if problem := c.addReview(r, &p); problem != nil {
		return c.renderEditor(r, p, problem)
	}
	if key := r.FormValue("key"); key != "" {
		p.Match = new(matchIn(rules.NewSet(p.Review.Rules), key))
	}

	if p.Revision != openedRevision {
		problem := refuse(http.StatusConflict, "someone else has changed these rules since you opened them, "+
			"and nothing was saved; below is what yours would change in theirs")
		return c.renderEditor(r, p, problem)
	}
	if r.FormValue("do") != "save" {
		return c.renderEditor(r, p, nil)
	}

	if problem := c.saveReviewed(r, &p); problem != nil {
		return c.renderEditor(r, p, problem)
	}
	r.redirect(appURL(r.app) + "/rules?done=rules")
	return nil
}

func (c *Console) saveReviewed(r *request, p *editorPage) error {
	// The route lets viewers in, so that they can try rules out.
	if !r.account.CanEdit(r.app) {
		return forbidden(r)
	}
	if r.FormValue("reviewed") != string(p.Reviewed) {
		return refuse(http.StatusConflict, "the text has changed since you reviewed it, and nothing was saved; "+
			"check the changes below, and save again")
	}

	if _, err := c.saveRules(r, draft{Text: p.Text, Revision: &p.Revision}); err != nil {
		_ = c.addReview(r, p) // The stored rules may have changed. The text is known to be valid.
		return err
	}
	return nil
}

func (c *Console) renderEditor(r *request, p editorPage, problem error) error {
	var err error
	p.Stored, err = c.storedRules(r)
	if err != nil {
		return err
	}
	p.DropsStored = p.Stored.Text != "" && !isPlain(p.Stored.Text)
	p.Changes, err = c.ruleChanges(r)
	if err != nil {
		return err
	}
	return render(c, r, "rules", p, problem)
}
