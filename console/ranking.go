package console

import (
	"cmp"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/hotkey/hotkey/console/internal/lost"
	"github.com/hotkey/hotkey/internal/registry"
	"github.com/hotkey/hotkey/internal/top"
	"github.com/hotkey/hotkey/proto"
)

const (
	defaultRankingLimit = 20

	// lossLasts is how long a second stays part of a rate. The workers' figures trail by up to two.
	lossLasts = (top.MeanSeconds + 2) * time.Second
)

// A rankingView is how someone has asked to see the busiest keys.
type rankingView struct {
	Search  string
	All     bool // keys without a rule too
	Sort    string
	Reverse bool
	Limit   int
}

func (r *request) rankingView() (rankingView, error) {
	limit, err := r.numberParam("limit", defaultRankingLimit, top.MaxKeys)
	if err != nil {
		return rankingView{}, err
	}
	all, err := r.switchParam("all")
	if err != nil {
		return rankingView{}, err
	}
	reverse, err := r.switchParam("reverse")
	if err != nil {
		return rankingView{}, err
	}

	column := cmp.Or(r.FormValue("sort"), "rate")
	if keyOrder(column) == nil {
		return rankingView{}, invalid("sort is %.40q; use rate, key, rule, threshold or instances", column)
	}
	return rankingView{
		Search:  r.FormValue("search"),
		All:     all,
		Sort:    column,
		Reverse: reverse,
		Limit:   int(limit),
	}, nil
}

// query returns the parameters that rankingView reads as v, without those that have their defaults.
func (v rankingView) query() url.Values {
	query := url.Values{}
	if v.Search != "" {
		query.Set("search", v.Search)
	}
	if v.All {
		query.Set("all", "1")
	}
	if v.Sort != "rate" {
		query.Set("sort", v.Sort)
	}
	if v.Reverse {
		query.Set("reverse", "1")
	}
	if v.Limit != defaultRankingLimit {
		query.Set("limit", strconv.Itoa(v.Limit))
	}
	return query
}

// keyOrder returns the order of a column: text from A to Z, and numbers from high to low. It is nil for no column.
func keyOrder(column string) func(a, b top.Key) int {
	switch column {
	case "rate":
		return func(a, b top.Key) int { return cmp.Compare(b.UsesPerSecond, a.UsesPerSecond) }
	case "key":
		return func(a, b top.Key) int { return cmp.Compare(a.Key, b.Key) }
	case "rule":
		return func(a, b top.Key) int { return cmp.Compare(ruleOf(a).Key, ruleOf(b).Key) }
	case "threshold":
		return func(a, b top.Key) int { return cmp.Compare(ruleOf(b).OfThreshold, ruleOf(a).OfThreshold) }
	case "instances":
		return func(a, b top.Key) int { return cmp.Compare(b.Instances, a.Instances) }
	default:
		return nil
	}
}

// ruleOf returns the zero Rule for a key that has none.
func ruleOf(k top.Key) top.Rule {
	if k.Rule == nil {
		return top.Rule{}
	}
	return *k.Rule
}

// rank asks the workers. A list is also partial if there is no worker to ask.
func (c *Console) rank(r *request, app string, q top.Query) top.List {
	workers := c.mirror.Serving(app)
	list := c.receiver.Rank(r.Context(), app, q, workers)
	list.Partial = list.Partial || len(workers) == 0

	if c.lostWorkerLately(app, time.Now()) {
		list.UsesLost = true
		list.LowerBound = true
		for i := range list.Keys {
			list.Keys[i].LowerBound = true
		}
	}
	return list
}

// lostWorkerLately says that the app's rates may lack uses that went to a dead worker. The others cannot know that.
func (c *Console) lostWorkerLately(app string, now time.Time) bool {
	return slices.ContainsFunc(c.lost.List(now), func(w lost.Worker) bool {
		served := w.Group == app || (w.Group == registry.DefaultGroup && !c.mirror.HasOwnWorkers(app))
		return served && now.Sub(w.Since) < lossLasts
	})
}

func (c *Console) ranking(r *request) (top.List, error) {
	view, err := r.rankingView()
	if err != nil {
		return top.List{}, err
	}
	return c.rankingOf(r, view), nil
}

// rankingOf chooses the busiest keys that the view matches, and then puts them in its order.
func (c *Console) rankingOf(r *request, view rankingView) top.List {
	var list top.List
	if view.Search == "" {
		list = c.rank(r, r.app, top.Query{Limit: view.Limit, All: view.All})
	} else {
		list = c.searchRanking(r, view)
	}

	slices.SortStableFunc(list.Keys, keyOrder(view.Sort))
	if view.Reverse {
		slices.Reverse(list.Keys)
	}
	return list
}

// searchRanking finds the text anywhere in the busiest keys, and at the start of any key.
// Only the workers can do the second, as it makes them follow keys that are otherwise too quiet.
func (c *Console) searchRanking(r *request, view rankingView) top.List {
	list := c.rank(r, r.app, top.Query{Prefix: proto.UnescapeKey(view.Search), Limit: view.Limit, All: view.All})
	busiest := c.rank(r, r.app, top.Query{Limit: top.MaxKeys, All: view.All})
	if busiest.Partial && !list.Partial {
		list.Partial = true
		list.Missing = busiest.Missing
	}

	listed := map[string]bool{}
	for _, k := range list.Keys {
		listed[k.Key] = true
	}
	wanted := strings.ToLower(view.Search)
	for _, k := range busiest.Keys {
		if !listed[k.Key] && strings.Contains(strings.ToLower(k.Key), wanted) {
			list.Keys = append(list.Keys, k)
		}
	}

	slices.SortStableFunc(list.Keys, keyOrder("rate"))
	list.Keys = list.Keys[:min(len(list.Keys), view.Limit)]
	return list
}
