package console

import (
	"cmp"
	"net/url"
	"slices"
	"strconv"

	"github.com/hotkey/hotkey/internal/top"
	"github.com/hotkey/hotkey/rules"
)

const defaultRankingLimit = 20

// A rankingView is how someone has asked to see the busiest keys.
type rankingView struct {
	By      top.Measure
	Group   top.Grouping
	Match   string // a pattern, which check has yet to see
	Search  string
	All     bool // keys without a rule too
	Loads   bool // each key's bytes and writes too
	Sort    string
	Reverse bool
	Limit   int
}

func (r *request) rankingView() (rankingView, error) {
	v := rankingView{
		By:     cmp.Or(top.Measure(r.FormValue("by")), top.ByUses),
		Group:  top.Grouping(r.FormValue("group")),
		Match:  r.FormValue("match"),
		Search: r.FormValue("search"),
		Sort:   cmp.Or(r.FormValue("sort"), "rate"),
	}
	switch {
	case !slices.Contains([]top.Measure{top.ByUses, top.ByBytes, top.ByWrites}, v.By):
		return rankingView{}, invalid("by is %.40q; use uses, bytes or writes", v.By)
	case !slices.Contains([]top.Grouping{"", top.Families, top.Nodes, top.Tags}, v.Group):
		return rankingView{}, invalid("group is %.40q; use family, node or tag, or leave it out to list keys", v.Group)
	case keyOrder(v.Sort, v.By) == nil:
		return rankingView{}, invalid("sort is %.40q; use rate, key, rule, threshold or instances", v.Sort)
	}

	limit, err := r.numberParam("limit", defaultRankingLimit, top.MaxKeys)
	if err != nil {
		return rankingView{}, err
	}
	v.Limit = int(limit)
	v.All, err = r.switchParam("all")
	if err != nil {
		return rankingView{}, err
	}
	v.Loads, err = r.switchParam("loads")
	if err != nil {
		return rankingView{}, err
	}
	v.Reverse, err = r.switchParam("reverse")
	return v, err
}

// check returns what is wrong with the text that narrows the list. A page shows that in place, as it is being typed.
func (v rankingView) check() error {
	if v.Group != "" && v.Search != "" {
		return invalid("search finds single keys; to narrow groups, give a pattern as match")
	}
	if v.Match == "" {
		return nil
	}
	if _, err := rules.ParsePattern(v.Match); err != nil {
		return invalid("%v", err)
	}
	return nil
}

// forPage returns the view as an app's page asks for it. That has one field for both text and patterns.
func (v rankingView) forPage() rankingView {
	v.Loads = true
	switch {
	case v.Search == "" || v.Match != "":
	case rules.LooksLikePattern(v.Search):
		v.Match = v.Search
		v.Search = ""
	case v.Group != "":
		v.Match = "*" + rules.QuotePattern(v.Search) + "*"
		v.Search = ""
	}
	return v
}

// IsOfAllKeys says whether the list has the keys without a rule. One that comes from the sample always does.
func (v rankingView) IsOfAllKeys() bool { return v.All || v.IsSampled() }

// IsSampled says whether the list comes from the sample of the traffic.
func (v rankingView) IsSampled() bool { return v.topQuery().NeedsSample() }

func (v rankingView) topQuery() top.Query {
	return top.Query{Match: v.Match, Limit: v.Limit, All: v.All, By: v.By, Group: v.Group, Loads: v.Loads}
}

// pageQuery returns the parameters that an app's page reads as v, without those that have their defaults.
func (v rankingView) pageQuery() url.Values {
	query := url.Values{}
	set := func(name, value, byDefault string) {
		if value != byDefault {
			query.Set(name, value)
		}
	}
	set("by", string(v.By), string(top.ByUses))
	set("group", string(v.Group), "")
	set("match", v.Match, "")
	set("search", v.Search, "")
	set("all", strconv.FormatBool(v.All), "true")
	set("sort", v.Sort, "rate")
	set("reverse", strconv.FormatBool(v.Reverse), "false")
	set("limit", strconv.Itoa(v.Limit), strconv.Itoa(defaultRankingLimit))
	return query
}
