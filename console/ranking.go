package console

import (
	"cmp"
	"slices"
	"strings"
	"time"

	"github.com/hotkey/hotkey/console/internal/lost"
	"github.com/hotkey/hotkey/internal/registry"
	"github.com/hotkey/hotkey/internal/top"
	"github.com/hotkey/hotkey/proto"
)

// lossLasts is how long a second stays part of a rate. The workers' figures trail by up to two.
const lossLasts = (top.MeanSeconds + 2) * time.Second

// keyOrder returns the order of a column: text from A to Z, and numbers from high to low. It is nil for no column.
// "rate" stands for the measure that the keys are ranked by.
func keyOrder(column string, by top.Measure) func(a, b top.Key) int {
	switch column {
	case "rate":
		return func(a, b top.Key) int { return cmp.Compare(rateOf(b, by), rateOf(a, by)) }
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

// rateOf returns zero for what was not measured, which sorts last.
func rateOf(k top.Key, by top.Measure) float64 {
	rate := &k.UsesPerSecond
	switch by {
	case top.ByBytes:
		rate = k.BytesPerSecond
	case top.ByWrites:
		rate = k.WritesPerSecond
	}
	if rate == nil {
		return 0
	}
	return *rate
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
		for i := range list.Groups {
			list.Groups[i].LowerBound = true
		}
		if list.Matched != nil {
			list.Matched.LowerBound = true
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
	if err := view.check(); err != nil {
		return top.List{}, err
	}
	return c.rankingOf(r, view), nil
}

// rankingOf chooses the busiest keys that the view matches, and then puts them in its order.
func (c *Console) rankingOf(r *request, view rankingView) top.List {
	var list top.List
	if view.Search == "" {
		list = c.rank(r, r.app, view.topQuery())
	} else {
		list = c.searchRanking(r, view)
	}

	slices.SortStableFunc(list.Keys, keyOrder(view.Sort, view.By))
	if view.Reverse {
		slices.Reverse(list.Keys)
	}
	return list
}

// searchRanking finds the text anywhere in the busiest keys, and at the start of any key.
// Only the workers can do the second, as it makes them follow keys that are otherwise too quiet.
func (c *Console) searchRanking(r *request, view rankingView) top.List {
	withPrefix := view.topQuery()
	withPrefix.Prefix = proto.UnescapeKey(view.Search)
	list := c.rank(r, r.app, withPrefix)

	longest := view.topQuery()
	longest.Limit = top.MaxKeys
	busiest := c.rank(r, r.app, longest)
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

	slices.SortStableFunc(list.Keys, keyOrder("rate", view.By))
	list.Keys = list.Keys[:min(len(list.Keys), view.Limit)]
	addLimitedWith(&list, busiest.Limited, view)
	return list
}

// addLimitedWith adds the limited keys that hold the view's text. The list has counted those that start with it.
func addLimitedWith(list *top.List, limited []top.LimitedKey, view rankingView) {
	prefix := proto.UnescapeKey(view.Search)
	wanted := strings.ToLower(view.Search)
	for _, k := range limited {
		counted := strings.HasPrefix(proto.UnescapeKey(k.Key), prefix)
		if !counted && strings.Contains(strings.ToLower(k.Key), wanted) {
			list.Limited = append(list.Limited, k)
			list.LimitedCount++
		}
	}
	slices.SortStableFunc(list.Limited, func(a, b top.LimitedKey) int { return cmp.Compare(b.RefusedPerSecond, a.RefusedPerSecond) })
	list.Limited = list.Limited[:min(len(list.Limited), view.Limit)]
}
