package console

import (
	"slices"
	"strconv"
	"time"

	"github.com/hotkey/hotkey/console/internal/chart"
	"github.com/hotkey/hotkey/console/internal/hot"
	"github.com/hotkey/hotkey/console/internal/mirror"
	"github.com/hotkey/hotkey/internal/top"
	"github.com/hotkey/hotkey/rules"
)

type appPage struct {
	Status     appSummary
	View       rankingView
	Ranking    top.List
	Ranked     []rankedRow
	Keys       keyList
	Listed     []keyRow // of Keys
	Hours      int64    // that the charts cover
	Charts     chart.Charts
	NeedsToken bool // whether invalidating needs the app's token
}

// A keyRow is a key with its state, for a row of a table.
type keyRow struct {
	Key     string
	Hot     *hot.Key
	Pin     *mirror.Pin
	Ignored bool

	PinWithoutRule bool // The pin has no effect yet.
}

type rankedRow struct {
	top.Key
	State keyRow
}

func (c *Console) appPage(r *request) (appPage, error) {
	view, err := r.rankingView()
	if err != nil {
		return appPage{}, err
	}
	recent, err := c.activity(r)
	if err != nil {
		return appPage{}, err
	}

	step := time.Duration(recent.StepSeconds) * time.Second
	p := appPage{
		View:       view,
		Ranking:    c.rankingOf(r, view),
		Keys:       c.listKeys(r.app, defaultKeyLimit),
		Hours:      recent.Hours,
		Charts:     chart.Draw(recent.Points, recent.From, step),
		NeedsToken: c.needsToken(r.app),
	}
	p.Status = c.appStatus(r, p.Keys.HotTotal)
	p.Status.setRate(p.Ranking)
	p.Status.Estimated = view.All // Keys without a rule are only sampled.

	p.Listed = p.Keys.rows(c.mirror.Rules(r.app))
	for _, k := range p.Ranking.Keys {
		row := rankedRow{Key: k, State: keyRow{Key: k.Key}}
		if i := slices.IndexFunc(p.Listed, func(listed keyRow) bool { return listed.Key == k.Key }); i >= 0 {
			row.State = p.Listed[i]
		}
		p.Ranked = append(p.Ranked, row)
	}
	return p, nil
}

// rows returns one row for each key: the pinned ones, then the hot, then the ignored.
func (l keyList) rows(inForce *rules.Set) []keyRow {
	var rows []keyRow
	index := map[string]int{}
	rowOf := func(key string) *keyRow {
		if _, found := index[key]; !found {
			index[key] = len(rows)
			rows = append(rows, keyRow{Key: key})
		}
		return &rows[index[key]]
	}

	for _, pin := range l.Pins {
		row := rowOf(pin.Key)
		row.Pin = &pin
		row.PinWithoutRule = inForce.Match(pin.Key) == nil
	}
	for _, k := range l.Hot {
		rowOf(k.Key).Hot = &k
	}
	for _, key := range l.Ignored {
		rowOf(key).Ignored = true
	}
	return rows
}

// URL returns the address of the page as it is shown. The methods below each change one thing in it.
func (p appPage) URL() string {
	query := p.View.query()
	if p.Hours != 1 {
		query.Set("hours", strconv.FormatInt(p.Hours, 10))
	}
	return appURL(p.Status.Name) + "?" + query.Encode()
}

func (p appPage) HoursURL(hours int64) string {
	p.Hours = hours
	return p.URL()
}

func (p appPage) LimitURL(limit int) string {
	p.View.Limit = limit
	return p.URL()
}

func (p appPage) AllURL() string {
	p.View.All = true
	return p.URL()
}

// A sortHeading is the heading of a column that the ranking can be sorted by.
type sortHeading struct {
	Title   string
	Numeric bool
	URL     string
	Order   string // for aria-sort, if the ranking is sorted by it
}

func (p appPage) Heading(column, title string) sortHeading {
	h := sortHeading{Title: title, Numeric: column != "key" && column != "rule"}
	isCurrent := p.View.Sort == column
	switch {
	case isCurrent && h.Numeric == p.View.Reverse:
		h.Order = "ascending"
	case isCurrent:
		h.Order = "descending"
	}

	p.View.Reverse = isCurrent && !p.View.Reverse
	p.View.Sort = column
	h.URL = p.URL()
	return h
}
