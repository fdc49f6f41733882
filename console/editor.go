package console

import (
	"cmp"
	"math"
	"net/http"
	"strconv"
	"strings"

	"github.com/hotkey/hotkey/internal/registry"
	"github.com/hotkey/hotkey/rules"
)

const sampleRules = `- key: sku__
  prefix: true
  interval: 2s
  threshold: 100
  duration: 1m
  desc: product pages
`

// An editorPage is the rules page. Whatever goes wrong, it keeps what was typed.
type editorPage struct {
	Stored   storedRules
	Changes  []ruleChange
	Text     string
	Revision int64 // that Text was made from, or last compared with
	Review   *review
	Reviewed registry.TokenHash // names the rules in Review, so that only what was seen is saved
	Match    *match
}

// Rows returns the editor's height.
func (p editorPage) Rows() int { return min(30, max(8, strings.Count(p.Text, "\n")+3)) }

func (c *Console) rulesPage(r *request) error {
	stored := c.mirror.get(registry.Rules, r.app)
	p := editorPage{Text: cmp.Or(stored.Value, sampleRules), Revision: stored.Revision}
	id, problem := r.number("restore", 0, math.MaxInt64)
	if id != 0 {
		value, err := c.version(r, id)
		if err != nil {
			return err
		}
		p.Text = cmp.Or(value, "[]")
		problem = c.addReview(r, &p)
	}
	return c.renderEditor(r, p, problem)
}

func (c *Console) addReview(r *request, p *editorPage) error {
	review, err := c.reviewRules(r, draft{Text: p.Text})
	if err == nil {
		p.Review, p.Revision, p.Reviewed = &review, review.Revision, registry.HashToken(string(rules.Marshal(review.Rules)))
	}
	return err
}

func (c *Console) rulesForm(r *request) error {
	began, _ := strconv.ParseInt(r.FormValue("revision"), 10, 64) // a wrong one is a conflict
	p := editorPage{Text: r.FormValue("text"), Revision: began}
	problem := c.addReview(r, &p)
	if key := r.FormValue("key"); key != "" && problem == nil {
		p.Match = &match{key, rules.NewSet(p.Review.Rules).Match(key)}
	}
	switch {
	case problem != nil:
	case p.Revision != began:
		problem = refuse(http.StatusConflict, "someone else has changed these rules since you opened them, and nothing was saved; below is what yours would change in theirs")
	case r.FormValue("do") != "save":
	case !r.account.CanEdit(r.app):
		problem = errForbidden(r)
	case r.FormValue("reviewed") != string(p.Reviewed):
		problem = refuse(http.StatusConflict, "the text has changed since you reviewed it, and nothing was saved; check the changes below, and save again")
	default:
		if _, problem = c.saveRules(r, draft{Text: p.Text, Revision: &began}); problem == nil {
			return r.redirect(appURL(r.app)+"/rules?done=rules", nil)
		}
		_ = c.addReview(r, &p) // against what is stored now
	}
	return c.renderEditor(r, p, problem)
}

func (c *Console) renderEditor(r *request, p editorPage, problem error) (err error) {
	if p.Stored, err = c.storedRules(r); err != nil {
		return err
	}
	if p.Changes, err = c.ruleChanges(r); err != nil {
		return err
	}
	return render(c, r, "rules", p, problem)
}
