package console

import (
	"encoding/csv"
	"html/template"
	"math"
	"net/http"
	"net/url"
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/hotkey/hotkey/console/internal/store"
	"github.com/hotkey/hotkey/internal/registry"
)

const (
	// A page ranks this many detections, which is what can be done while someone waits. The API can go deeper.
	rankDepth    = 10_000
	maxRankDepth = 1_000_000
	// exportRows is as many as Excel opens, below the heading.
	exportRows = 1<<20 - 1
)

func (r *request) filter() (f store.Filter, err error) {
	app := r.FormValue("app")
	if app != "" && !r.account.CanView(app) {
		return f, errForbidden(r)
	}
	f.Apps = func(name string) bool { return name == app || app == "" && r.account.CanView(name) }
	f.Rule, f.Key = r.FormValue("rule"), r.FormValue("key")
	if f.From, err = r.time("from"); err != nil {
		return f, err
	}
	if f.To, err = r.time("to"); err != nil {
		return f, err
	}
	f.Before, err = r.number("before", 0, math.MaxInt64)
	return f, err
}

// time reads a query parameter. One without a zone, as browsers send it, is UTC.
func (r *request) time(name string) (time.Time, error) {
	text := r.FormValue(name)
	for _, layout := range []string{time.RFC3339, "2006-01-02T15:04:05", "2006-01-02T15:04", time.DateOnly} {
		if t, err := time.Parse(layout, text); err == nil || text == "" {
			return t, nil
		}
	}
	return time.Time{}, invalid("%s is %.40q; write a time such as 2026-12-21T03:18:00Z", name, text)
}

type history struct {
	Detections []store.Detection `json:"detections"`
	Next       int64             `json:"next,string,omitempty"` // as "before", it gives the next page
}

func (c *Console) history(r *request) (h history, err error) {
	f, err := r.filter()
	if err != nil {
		return h, err
	}
	limit, err := r.number("limit", 50, 10_000)
	if err != nil {
		return h, err
	}
	if h.Detections, err = c.store.Search(r.Context(), f, int(limit)+1); len(h.Detections) > int(limit) {
		h.Detections, h.Next = h.Detections[:limit], h.Detections[limit-1].ID
	}
	return h, err
}

func (c *Console) topKeys(r *request) (store.Ranking, error) {
	f, err := r.filter()
	if err != nil {
		return store.Ranking{}, err
	}
	depth := int64(rankDepth)
	if strings.HasSuffix(f.Key, "*") {
		depth /= 5 // its matches may lie far apart
	}
	depth, err = r.number("depth", depth, maxRankDepth)
	if err != nil {
		return store.Ranking{}, err
	}
	f.Before = 0 // the same on every page
	return c.store.Rank(r.Context(), f, int(depth), 10)
}

type historyPage struct {
	history
	Top    store.Ranking
	Apps   []registry.App
	Search template.URL // the filter, as a query
}

func (c *Console) historyPage(r *request) (p historyPage, err error) {
	if p.history, err = c.history(r); err != nil {
		return p, err
	}
	if p.Top, err = c.topKeys(r); err != nil {
		return p, err
	}
	search := url.Values{}
	for _, name := range []string{"app", "rule", "key", "from", "to"} {
		if value := r.FormValue(name); value != "" {
			search.Set(name, value)
		}
	}
	p.Search, p.Apps = template.URL(search.Encode()), c.visible(r).Apps
	return p, nil
}

// exportHistory reads a page at a time, as one long read would keep the database's log from being recycled.
func (c *Console) exportHistory(r *request) error {
	const pageSize = 5000
	f, err := r.filter()
	if err != nil {
		return err
	}
	page, err := c.store.Search(r.Context(), f, pageSize)
	if err != nil {
		return err
	}
	r.out.Header().Set("Content-Type", "text/csv; charset=utf-8")
	r.out.Header().Set("Content-Disposition", `attachment; filename="hotkey-history.csv"`)
	_, _ = r.out.Write([]byte("\uFEFF")) // without it, Excel guesses a code page
	out, cell := csv.NewWriter(r.out), spreadsheetText()
	out.UseCRLF = true
	err = out.Write([]string{"time (UTC)", "app", "rule", "key", "type", "count"})
	for left := exportRows; err == nil && len(page) > 0; {
		for _, d := range page {
			err = out.Write([]string{d.Time.Format(time.DateTime), cell(d.App), cell(d.Rule), cell(d.Key), d.Type, strconv.FormatInt(d.Count, 10)})
		}
		if f.Before, left = page[len(page)-1].ID, left-len(page); err == nil {
			page, err = c.store.Search(r.Context(), f, min(pageSize, left))
		}
	}
	if out.Flush(); err != nil {
		panic(http.ErrAbortHandler) // the download must fail, rather than look complete
	}
	return nil
}

// spreadsheetText returns a function that puts an apostrophe before what a
// spreadsheet would take for a formula, or turn into a number or date. Where
// lists are separated by semicolons, a cell also starts after each of those.
func spreadsheetText() func(string) string {
	formula, number := regexp.MustCompile(`(^|;)([\s"]*[=+\-@＝＋－＠])`), regexp.MustCompile(`^[\d.][\d.,:/eE+\-% ]*$`)
	return func(text string) string {
		if text = keyText(text); number.MatchString(text) {
			return "'" + text
		}
		return formula.ReplaceAllString(text, "$1'$2")
	}
}
