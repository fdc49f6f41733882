package console

import (
	"net/url"
	"strconv"

	"github.com/hotkey/hotkey/internal/top"
	"github.com/hotkey/hotkey/proto"
	"github.com/hotkey/hotkey/rules"
)

// URL returns the address of the page as it is shown. The methods below each change one thing in it.
func (p appPage) URL() string { return appURL(p.Status.Name) + "?" + p.query().Encode() }

// KeptBySearch returns the parameters that a new search leaves as they are.
func (p appPage) KeptBySearch() url.Values {
	p.View.Match = ""
	p.View.Search = ""
	return p.query()
}

func (p appPage) query() url.Values {
	query := p.View.pageQuery()
	if p.Hours != 0 {
		query.Set("hours", strconv.FormatInt(p.Hours, 10))
	}
	return query
}

func (p appPage) HoursURL(hours int64) string {
	p.Hours = hours
	return p.URL()
}

func (p appPage) LimitURL(limit int) string {
	p.View.Limit = limit
	return p.URL()
}

func (p appPage) AllURL(all bool) string {
	p.View.All = all
	return p.URL()
}

// A choice is one link of a switch.
type choice struct {
	Title   string
	URL     string
	Current bool
}

func (p appPage) GroupChoice(group top.Grouping, title string) choice {
	isCurrent := p.View.Group == group
	p.View.Group = group
	return choice{Title: title, URL: p.URL(), Current: isCurrent}
}

func (p appPage) MeasureChoice(by top.Measure, title string) choice {
	isCurrent := p.View.By == by
	p.View.By = by
	p.View.Sort = "rate"
	p.View.Reverse = false
	return choice{Title: title, URL: p.URL(), Current: isCurrent}
}

// RankingURL leads to a whole ranking, whatever narrows the one that is shown.
func (p appPage) RankingURL(group top.Grouping, by top.Measure) string {
	p.View = rankingView{By: by, Group: group, All: true, Sort: "rate", Limit: defaultRankingLimit}
	return p.URL()
}

// KeysURL lists the keys of a family or a tag. It returns "" for other groups, whose keys no pattern describes.
func (p appPage) KeysURL(g groupRow) string {
	switch {
	case g.Verdict != "":
		p.View.Match = g.Name
	case p.View.Group == top.Tags && !g.Rest:
		p.View.Match = "*{" + rules.QuotePattern(proto.UnescapeKey(g.Name)) + "}*"
	default:
		return ""
	}
	p.View.Group = ""
	p.View.Search = ""
	return p.URL()
}

// RuleURL starts a rule for a family. It returns "" for other groups, and for a family that is already never hot.
func (p appPage) RuleURL(g groupRow) string {
	if g.Verdict == "" || g.Never {
		return ""
	}

	family := familyOf(g.Group)
	query := url.Values{"match": {family.Pattern}}
	if family.Busiest != nil {
		query.Set("rate", strconv.FormatFloat(*family.Busiest, 'f', 1, 64))
	}
	if family.Written != nil {
		query.Set("written", strconv.FormatFloat(*family.Written, 'f', -1, 64))
	}
	return appURL(p.Status.Name) + "/rules?" + query.Encode()
}

// A sortHeading is the heading of a column that the ranking can be sorted by.
type sortHeading struct {
	Title   string
	Numeric bool
	Minor   bool // A narrow screen leaves the column out.
	URL     string
	Order   string // for aria-sort, if the ranking is sorted by it
}

func (p appPage) Heading(column, title string) sortHeading {
	h := sortHeading{Title: title, Numeric: column != "key" && column != "rule", Minor: column != "rate"}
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

// MeasureHeading is the heading of a measure's column. Groups have no other order than their ranking.
func (p appPage) MeasureHeading(by top.Measure, title string) sortHeading {
	if p.View.By == by && p.View.Group == "" {
		return p.Heading("rate", title)
	}
	h := sortHeading{Title: title, Numeric: true, URL: p.MeasureChoice(by, title).URL}
	if p.View.By == by {
		h.Order = "descending"
	}
	return h
}
