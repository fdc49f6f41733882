package top

import (
	"cmp"
	"math"
	"slices"

	"github.com/hotkey/hotkey/proto"
	"github.com/hotkey/hotkey/rules"
)

// Join makes one list of the answers to q.
//
// It adds up the workers' trends, and not their rates. When a key moves, the old worker's
// rate is still a mean of the past while the new one's has already jumped, so together they are nearly double.
func Join(q Query, rankings []*proto.Ranking, missing []Missing) List {
	list := List{
		Keys:      []Key{},
		Partial:   len(missing) > 0,
		Missing:   missing,
		NoRules:   len(rankings) > 0,
		NoClients: len(rankings) > 0,
	}
	app := appSum{step: 1, keys: map[string]*keySum{}, sample: sampleSum{rules: map[string]*proto.RankedKey{}}}
	for _, r := range rankings {
		app.add(r)
		list.note(r)
	}
	list.LowerBound = list.SilentClients || list.UsesLost
	if app.goUses > 0 {
		list.ServedFromMemory = new(shareOf(app.served, app.goUses))
	}
	rate := app.rate(q.All || q.NeedsSample())
	list.UsesPerSecond = round(rate, 1)
	list.Total = app.total()
	list.Limited, list.LimitedCount = joinLimited(rankings, q.Limit)

	if q.Group == "" {
		list.Keys = app.busiestKeys(q, rate)
	} else {
		list.Groups = app.sample.largestGroups(q)
	}
	if q.Match != "" && app.sample.measured {
		list.Matched = app.sample.matchedGroup(q, list.Keys)
	}
	if q.NeedsSample() {
		list.WarmingUp = list.WarmingUp || list.Measuring
		list.Partial = list.Partial || list.OlderWorkers
	}
	list.markLowerBounds()
	return list
}

// note takes in what one worker says of its ranking.
func (list *List) note(r *proto.Ranking) {
	list.SilentClients = list.SilentClients || r.GetSilentClients() > 0
	list.UsesLost = list.UsesLost || r.GetUsesLost()
	list.WarmingUp = list.WarmingUp || r.GetWarmingUp()
	list.Measuring = list.Measuring || r.GetSampled().GetMeasuring()
	list.OlderWorkers = list.OlderWorkers || r.GetTotals() == nil
	list.NoRules = list.NoRules && r.GetNoRules()
	list.NoClients = list.NoClients && r.GetNoClients()
}

// markLowerBounds marks all that may have had the uses which nobody has counted.
func (list *List) markLowerBounds() {
	for i := range list.Keys {
		list.Keys[i].LowerBound = list.Keys[i].LowerBound || list.UsesLost
	}

	// A worker that is missing has a part of every group.
	incomplete := list.LowerBound || list.Partial
	for i := range list.Groups {
		list.Groups[i].LowerBound = incomplete
	}
	if list.Matched != nil {
		list.Matched.LowerBound = incomplete
	}
}

// busiestKeys returns the keys that q asks for, given the app's uses a second.
func (a *appSum) busiestKeys(q Query, appRate float64) []Key {
	type ranked struct {
		Key
		rate float64 // of the query's measure
	}
	pattern, _ := rules.ParsePattern(q.Match) // nil without one
	span := a.ruled.Span()

	var all []ranked
	for name, sum := range a.keys {
		// An older worker has answered as if the query were by uses, and had no pattern.
		matches := pattern == nil || pattern.Match(proto.UnescapeKey(name))
		sampled := q.By.Of(sum.load).Sum
		switch {
		case !matches:
		case !q.By.IsSampled():
			k := sum.byUses(span, appRate)
			all = append(all, ranked{Key: k, rate: k.UsesPerSecond})
		case sampled > 0:
			all = append(all, ranked{Key: sum.bySample(q.By, a.sample.whole), rate: sampled})
		}
	}
	slices.SortFunc(all, func(a, b ranked) int { return cmp.Or(cmp.Compare(b.rate, a.rate), cmp.Compare(a.Key.Key, b.Key.Key)) })

	keys := []Key{}
	for _, r := range all[:min(len(all), q.Limit)] {
		keys = append(keys, r.Key)
	}
	return keys
}

// An appSum adds up the workers' rankings.
type appSum struct {
	ruled, unruled Trend
	step           int64
	unreported     float64
	goUses, served float64
	keys           map[string]*keySum
	totals         totalTrends
	sample         sampleSum
}

func (a *appSum) add(r *proto.Ranking) {
	a.ruled = a.ruled.plus(trendOrSteady(r.GetTrend(), r.GetRate()))
	a.unruled = a.unruled.plus(TrendOf(r.GetUnruledTrend()))
	a.step = max(a.step, r.GetStep())
	a.unreported += r.GetUnreportedRate()
	a.goUses += r.GetTotalsRate()
	a.served += r.GetServedRate()
	a.totals.add(r.GetTotals())
	a.sample.add(r.GetSampled())

	for _, part := range r.GetKeys() {
		name := part.GetKey()
		if a.keys[name] == nil {
			a.keys[name] = &keySum{key: Key{Key: name}, step: 1, senders: map[string]float64{}}
		}
		a.keys[name].add(part)
	}
}

// rate returns the uses a second of the keys with a rule, or of all.
func (a *appSum) rate(all bool) float64 {
	rate := RateOf(a.ruled, a.step) + a.unreported
	if all {
		rate += a.unruled.Steady(a.step).Mean()
	}

	// No worker adds the floor of a key that has moved, until its new one has detected it.
	var floors float64
	for _, k := range a.keys {
		floors += k.floor
	}
	return max(rate, floors)
}

// trendOrSteady takes a rate that comes without a trend as steady.
func trendOrSteady(sent []float32, rate float64) Trend {
	if len(sent) == 0 {
		return slices.Repeat(Trend{rate}, TrendSeconds)
	}
	return TrendOf(sent)
}

func round(x float64, digits int) float64 {
	scale := math.Pow10(digits)
	return math.Round(x*scale) / scale
}
