package top

import (
	"cmp"
	"slices"

	"github.com/hotkey/hotkey/internal/traffic"
	"github.com/hotkey/hotkey/proto"
)

// A sum of n samples is within a tenth, 19 times in 20, from n = 400 on.
const exactSamples = 400

// A keySum adds up the workers' parts of one key.
type keySum struct {
	key     Key
	trend   Trend
	step    int64
	floor   float64
	load    traffic.Load
	rates   float64            // the sum of the workers' own rates
	senders map[string]float64 // their parts of that
}

func (s *keySum) add(part *proto.RankedKey) {
	if onlyInSample := part.GetLoad() != nil && len(part.GetTrend()) == 0; !onlyInSample {
		s.trend = s.trend.plus(trendOrSteady(part.GetTrend(), part.GetRate()))
	}
	s.load = s.load.Plus(traffic.LoadOf(part.GetLoad()))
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
	k.Rule = cmp.Or(ruleOf(part), k.Rule)
}

// byUses returns the key's line, given the span and the total rate of its app.
func (s *keySum) byUses(span int, appRate float64) Key {
	if s.key.Rule == nil {
		span = TrendSeconds // its trend begins with its sampling
	}
	steady := s.trend.Last(span).Steady(s.step)
	measured := steady.Mean()
	rate := max(measured, s.floor)

	k := s.line(rate, measured)
	samples := measured * float64(len(steady)) / float64(s.step)
	k.Estimated = s.step > 1 && samples < exactSamples
	k.Share = shareOf(rate, appRate)
	// The sample says what a use amounts to. How many there are is known better, and sooner, without it.
	if sampled := s.load.Uses.Sum; sampled > 0 {
		k.Load = loadOf(s.load.Times(measured / sampled))
	}
	return k
}

// bySample returns the key's line in a list by bytes or writes.
func (s *keySum) bySample(by Measure, whole traffic.Load) Key {
	k := s.line(s.load.Uses.Sum, s.load.Uses.Sum)
	k.Estimated = by.Of(s.load).Rough()
	k.Share = shareOf(by.Of(s.load).Sum, by.Of(whole).Sum)
	k.Load = loadOf(s.load)
	return k
}

// line returns what follows from the key's rate. measured is the part of the rate that its senders have told of.
func (s *keySum) line(rate, measured float64) Key {
	k := s.key
	k.UsesPerSecond = round(rate, 1)
	k.Rule.setRate(rate)
	k.MeasuredSeconds = len(s.trend)
	k.Trend = s.trend.padded()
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
