package top

import (
	"cmp"
	"math"
	"slices"

	"github.com/hotkey/hotkey/proto"
)

// A sum of n samples is within a tenth, 19 times in 20, from n = 400 on.
const exactSamples = 400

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
	app := appSum{step: 1, keys: map[string]*keySum{}}
	for _, r := range rankings {
		app.add(r)
		list.SilentClients = list.SilentClients || r.GetSilentClients() > 0
		list.UsesLost = list.UsesLost || r.GetUsesLost()
		list.WarmingUp = list.WarmingUp || r.GetWarmingUp()
		list.NoRules = list.NoRules && r.GetNoRules()
		list.NoClients = list.NoClients && r.GetNoClients()
	}
	list.LowerBound = list.SilentClients || list.UsesLost
	if app.goUses > 0 {
		list.ServedFromMemory = new(round(min(1, app.served/app.goUses), 4))
	}

	total := app.rate(q.All)
	list.UsesPerSecond = round(total, 1)
	span := app.ruled.Span()
	for _, sum := range app.keys {
		k := sum.finish(span, total)
		k.LowerBound = k.LowerBound || list.UsesLost // nobody knows whose uses they were
		list.Keys = append(list.Keys, k)
	}
	slices.SortFunc(list.Keys, func(a, b Key) int {
		return cmp.Or(cmp.Compare(b.UsesPerSecond, a.UsesPerSecond), cmp.Compare(a.Key, b.Key))
	})
	list.Keys = list.Keys[:min(len(list.Keys), q.Limit)]
	return list
}

// An appSum adds up the workers' rankings.
type appSum struct {
	ruled, unruled Trend
	step           int64
	unreported     float64
	goUses, served float64
	keys           map[string]*keySum
}

func (a *appSum) add(r *proto.Ranking) {
	a.ruled = a.ruled.plus(trendOrSteady(r.GetTrend(), r.GetRate()))
	a.unruled = a.unruled.plus(TrendOf(r.GetUnruledTrend()))
	a.step = max(a.step, r.GetStep())
	a.unreported += r.GetUnreportedRate()
	a.goUses += r.GetTotalsRate()
	a.served += r.GetServedRate()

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
	rate := a.ruled.Last(a.ruled.Span()).Steady(a.step).Mean() + a.unreported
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

// A keySum adds up the workers' parts of one key.
type keySum struct {
	key     Key
	trend   Trend
	step    int64
	floor   float64
	rates   float64            // the sum of the workers' own rates
	senders map[string]float64 // their parts of that
}

func (s *keySum) add(part *proto.RankedKey) {
	s.trend = s.trend.plus(trendOrSteady(part.GetTrend(), part.GetRate()))
	s.step = max(s.step, part.GetStep())
	s.floor = max(s.floor, part.GetFloor())
	s.rates += part.GetRate()
	for _, sender := range part.GetSenders() {
		s.senders[sender.GetName()] += sender.GetRate()
	}

	k := &s.key
	k.LowerBound = k.LowerBound || part.GetLowerBound()
	k.Hot = k.Hot || part.GetHot()
	k.PinWithoutRule = k.PinWithoutRule || part.GetPinWithoutRule()
	k.Instances = max(k.Instances, int(part.GetInstances()))
	if part.Rule != nil {
		k.Rule = &Rule{Key: part.GetRule(), Threshold: part.GetThreshold(), Interval: part.GetInterval()}
	}
}

// finish returns the key's line, given the span and the total rate of its app.
func (s *keySum) finish(span int, total float64) Key {
	k := s.key
	if k.Rule == nil {
		span = TrendSeconds // its trend begins with its sampling
	}
	steady := s.trend.Last(span).Steady(s.step)
	measured := steady.Mean()
	samples := measured * float64(len(steady)) / float64(s.step)
	k.Estimated = s.step > 1 && samples < exactSamples

	rate := max(measured, s.floor)
	k.UsesPerSecond = round(rate, 1)
	if total > 0 {
		k.Share = round(min(1, rate/total), 4)
	}
	if k.Rule != nil && k.Rule.Threshold > 0 {
		k.Rule.OfThreshold = round(rate/k.Rule.ThresholdRate(), 4)
	}

	k.MeasuredSeconds = len(s.trend)
	for _, uses := range make(Trend, TrendSeconds).plus(s.trend) {
		k.Trend = append(k.Trend, math.Round(uses))
	}
	k.Senders = s.busiestSenders(measured)
	return k
}

// busiestSenders divides rate as the workers have divided theirs.
func (s *keySum) busiestSenders(rate float64) (senders []Sender) {
	if s.rates == 0 {
		return nil
	}
	for name, part := range s.senders {
		senders = append(senders, Sender{Name: name, UsesPerSecond: round(rate*part/s.rates, 1)})
	}
	slices.SortFunc(senders, func(a, b Sender) int {
		return cmp.Or(cmp.Compare(b.UsesPerSecond, a.UsesPerSecond), cmp.Compare(a.Name, b.Name))
	})
	return senders[:min(len(senders), MaxSenders)]
}

func round(x float64, digits int) float64 {
	scale := math.Pow10(digits)
	return math.Round(x*scale) / scale
}
